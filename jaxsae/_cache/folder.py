"""Where the cache is. Whoever can write to it can run code as its user, so nobody else may."""

import functools
import os
import stat
from pathlib import Path

from jaxsae._errors import InputError, warn

VARIABLE = "JAXSAE_CACHE"
_OFF, _ON = ("off", "0", "false", "no"), ("on", "1", "true", "yes")
_chosen: list[Path] = []


class SharedFolderError(InputError):
    """Others can write to the folder."""


def is_private(status: os.stat_result) -> bool:
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return os.name != "posix" or (status.st_uid == os.geteuid() and not shared)


def turned_off_by() -> str | None:
    """The variable that says so. JAX's own has always stopped the command line's cache."""
    names = VARIABLE, "JAX_ENABLE_COMPILATION_CACHE"
    return next((it for it in names if os.environ.get(it, "").strip().lower() in _OFF), None)


def configured() -> str | Path:
    if _chosen:
        return _chosen[0]
    if (setting := os.environ.get(VARIABLE, "").strip()) and setting.lower() not in _OFF + _ON:
        return setting
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or Path.home() / ".cache") / "jaxsae"


def private_folder(folder: str | os.PathLike[str] | None = None) -> Path:
    """That folder, or the configured one; made if need be. It may be read-only."""
    try:
        folder = configured() if folder is None else folder
        path = Path(folder).expanduser().resolve()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot make the compilation cache {folder}: {error}") from None
    if not is_private(status):
        raise SharedFolderError(
            f"Others can write to {path}, so it is not safe as a compilation cache. Choose a "
            f"folder of your own, with mode 700, in the variable {VARIABLE}."
        )
    return path


_warn_once = functools.cache(warn)


def usable_folder() -> Path | None:
    """None if programs cannot be kept, which costs only time."""
    try:
        return None if turned_off_by() else private_folder()
    except SharedFolderError as error:
        _warn_once(f"{error} Going on without it.")
    except InputError:
        pass
    return None


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Choose the folder of the cache, and keep your own JAX programs there too.

    jaxsae keeps its own programs without this call. It changes JAX's settings for the whole
    process, which nothing else in jaxsae does.

    Args:
        folder: A folder that only you can write to; by default `jaxsae` in your cache folder.

    Returns:
        The folder. It may be deleted at any time.

    Raises:
        InputError: If others can write to the folder.

    Examples:
        >>> import jaxsae
        >>> jaxsae.enable_compilation_cache("programs")  # doctest: +SKIP
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    path = private_folder(folder)
    if not os.access(path, os.W_OK):
        raise InputError(f"Cannot write to the compilation cache {path}.")
    _chosen[:] = [path]
    if not turned_off_by():
        compilation_cache.reset_cache()
        compilation_cache.set_cache_dir(str(path))
        # JAX would skip programs that compile in under a second.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return path
