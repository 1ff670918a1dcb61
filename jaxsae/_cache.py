"""Keeping compiled programs between runs."""

import os
import stat
from pathlib import Path

from jaxsae._errors import InputError

# JAX would skip programs that compile in under a second, and most of a fit's do.
_MIN_COMPILE_SECONDS = 0.0


def _private_folder(folder: str | os.PathLike[str] | None) -> Path:
    """Whoever can write to the cache can run code as its user, so nobody else may."""
    try:
        if folder is None:
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            folder = Path(base or Path.home() / ".cache") / "jaxsae"
        path = Path(folder).expanduser().resolve()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot make the compilation cache {folder}: {error}") from None
    shared = stat.S_IWGRP | stat.S_IWOTH
    if os.name == "posix" and (status.st_uid != os.geteuid() or status.st_mode & shared):
        raise InputError(
            f"Others can write to {path}, so it is not safe as a compilation cache. Choose a "
            "folder of your own, with mode 700."
        )
    if not os.access(path, os.W_OK):
        raise InputError(f"Cannot write to the compilation cache {path}.")
    return path


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    This changes JAX's settings for the whole process, which nothing else in jaxsae does.

    Args:
        folder: A folder that only you can write to; by default `jaxsae` in your cache folder.

    Returns:
        The folder. It may be deleted at any time.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    path = _private_folder(folder)
    compilation_cache.reset_cache()
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_COMPILE_SECONDS)
    return path


def cache_through_environment() -> None:
    """The same before JAX is imported, unless the user has settled the matter."""
    if not {"JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"} & os.environ.keys():
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_private_folder(None))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_MIN_COMPILE_SECONDS))
