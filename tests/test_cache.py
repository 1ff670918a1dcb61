"""The compilation cache: private to its user, and on only where it was asked for."""

import os
import stat
import subprocess
import sys

import pytest

import jaxsae


def python(code, tmp_path):
    environment = {name: it for name, it in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True
    ).stdout


def test_the_library_caches_only_when_asked(tmp_path):
    code = """
import jax, jaxsae
jaxsae.FayHerriot
jax.jit(lambda x: x + 1)(1)
print(jax.config.jax_compilation_cache_dir)
jaxsae.enable_compilation_cache()
jax.jit(lambda x: x * 2)(1)
"""
    assert python(code, tmp_path).strip() == "None"
    assert stat.S_IMODE((tmp_path / "jaxsae").stat().st_mode) == 0o700
    assert any((tmp_path / "jaxsae").iterdir())


def test_the_command_line_sets_up_the_cache(tmp_path):
    code = """
import contextlib, sys
from jaxsae._cli import main
sys.argv = ["jaxsae", "--version"]
with contextlib.suppress(SystemExit):
    main()
import jax
print(jax.config.jax_compilation_cache_dir)
"""
    assert python(code, tmp_path).split()[-1] == str(tmp_path.resolve() / "jaxsae")


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(jaxsae.InputError, match="Others can write"):
        jaxsae.enable_compilation_cache(tmp_path)
