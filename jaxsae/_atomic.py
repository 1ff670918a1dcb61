"""Writing a file so that a crash leaves the old one or the new one, never part of either."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TypeVar

from jaxsae._errors import InputError

T = TypeVar("T")
_PAUSES = 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5  # seconds
_HELD = errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY


class KeptElsewhereError(InputError):
    """The file could not be replaced, and what was meant for it is in `kept`."""

    kept: Path


def user_path(path: str | os.PathLike[str]) -> Path:
    """With ~ as the home folder. As in a shell, ~name stays if there is no such user."""
    if "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r} cannot be the name of a file.")
    with suppress(RuntimeError):
        return Path(path).expanduser()
    return Path(path)


def patiently(action: Callable[[], T]) -> T:
    """On Windows a scanner or a backup program holds a file for a moment, and bars all others."""
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno not in _HELD:
                raise
        time.sleep(pause)
    return action()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` if all goes well."""
    target = user_path(path)
    try:
        if target.exists() and not target.is_file():
            yield target  # a pipe or a device must not be replaced
        else:
            yield from _draft_of(target.resolve())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _draft_of(target: Path) -> Iterator[Path]:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}.tmp")
    kept = None
    try:
        yield draft
        try:
            patiently(lambda: _put_in_place(draft, target))
        except OSError as cause:
            if not draft.exists() or not (
                isinstance(cause, PermissionError) or cause.errno in _HELD
            ):
                raise
            kept = _copy_beside(draft, target)
            error = KeptElsewhereError(
                f"Cannot write {target}: {cause.strerror or cause}. Another program may have it "
                f"open. The finished file is kept as {kept}"
            )
            error.kept = kept
            raise error from None
    finally:
        if kept != draft:
            with suppress(OSError):
                draft.unlink()


def _put_in_place(draft: Path, target: Path) -> None:
    with draft.open("ab") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
    draft.replace(target)


def _copy_beside(draft: Path, target: Path) -> Path:
    """A copy, since the draft may be what is held. Failing that, the draft itself."""
    names = (target.with_stem(f"{target.stem}-new{number or ''}") for number in count())
    spare = next(name for name in names if not os.path.lexists(name))
    try:
        return Path(shutil.copy(draft, spare))
    except OSError:
        with suppress(OSError):
            spare.unlink()
        return draft
