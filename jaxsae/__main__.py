"""`python -m jaxsae` is the `jaxsae` command."""

from jaxsae._cli import main

if __name__ == "__main__":
    main()
