"""Saving a run so that it can resume. docs/clusters.md describes the format.

Every later release must read format 1, unchanged or through a migration.
"""

import json
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsae._atomic import KeptElsewhereError, patiently, replacing, user_path
from jaxsae._batch.tally import Arrays, Tally
from jaxsae._errors import InputError, warn

FORMAT_VERSION = 1
# Part of the format. Several, as one replicate may fail or miss the branch that a user changed.
_PROBE_REPLICATES = 8
# Parts without this were saved by version 0.1, which left an unidentified parameter where the
# search stopped. That moved its sums and the MSE, but not the errors of the estimates.
_REVISION = 1
_ERRORS = "error", "loss", "excess"
_OPTIONAL = {"overall products"}  # sums that parts from version 0.1 lack
_DESCRIPTION = "jaxsae-checkpoint.json"
_PART = "jaxsae-part-{}.npz"
_GROUPS = "tally", "probe", "sums", "squares", "events", "kept"
_MIN_SECONDS = 1.0
_MAX_SHARE_OF_TIME = 0.05
_OTHER_FOLDER = "It was left untouched. Give checkpoint= another folder, or delete this one."


class Checkpoint:
    """The saved progress of one job: the tally of its first `count` replicates."""

    def __init__(self, path: Path, probes: int, *, revised: bool = False) -> None:
        self._path, self.probes, self._revised = path, probes, revised
        self._probe: Arrays = {}
        self._saved, self._next = 0, 0.0
        self._spare: Path | None = None

    def resume(self, probe: Tally, replicates: int) -> Tally:
        """What was saved. `probe`, the first replicates run anew, shows if user code changed."""
        kept = {f"kept.{name}": np.nan_to_num(rows) for name, rows in probe.kept.items()}
        self._probe = probe.sums | kept
        if not self._path.exists():
            return Tally()
        before, saved, revision = self._read()
        comparable = before.keys() - _OPTIONAL == self._probe.keys() - _OPTIONAL
        moved = [it for it in before if not (comparable and _agree(before[it], self._probe[it]))]
        explained = comparable and self._revised and revision < _REVISION
        if moved and explained and not any(name.endswith(_ERRORS) for name in moved):
            warn(
                f"The {saved.count:,} replicates in {self._path.parent} are kept, but some figures "
                "would now differ: jaxsae 0.1 left an unidentified parameter where the search "
                "stopped, and the MSE with it. For the corrected figures, use a new folder."
            )
        elif moved or not comparable:
            raise InputError(
                f"{self._path.parent} holds a checkpoint of a different study: its first "
                "replicates differ, as when the coefficients or a function of yours have changed. "
                f"{_OTHER_FOLDER}"
            )
        if saved.count > replicates:
            raise InputError(
                f"{self._path.parent} holds {saved.count:,} replicates, which cannot be cut down "
                f"to {replicates:,}. Ask for at least that many, or use another folder."
            )
        self._saved = saved.count
        return saved

    def _read(self) -> tuple[Arrays, Tally, int]:
        groups: dict[str, Arrays] = {name: {} for name in _GROUPS}
        file = _opened(self._path)
        try:
            with file, np.load(file, allow_pickle=False) as arrays:
                for key in arrays:
                    group, _, name = key.partition(":")
                    groups[group][name] = arrays[key]
            counts = int(groups["tally"]["count"]), int(groups["tally"]["failures"])
        except Exception as error:  # zipfile and NumPy raise many kinds, by which byte is wrong
            raise InputError(f"{self._path} is damaged ({error}). {_OTHER_FOLDER}") from None
        pieces = (groups["kept"],) if groups["kept"] else ()
        totals = groups["sums"], groups["squares"], groups["events"]
        return (
            groups["probe"],
            Tally(*counts, *totals, pieces),
            int(groups["tally"].get("revision", 0)),
        )

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, tally: Tally) -> None:
        if tally.count == self._saved:
            return
        began = time.monotonic()
        groups: dict[str, Mapping[str, Any]] = {
            "tally": {"count": tally.count, "failures": tally.failures, "revision": _REVISION},
            "probe": self._probe,
            "sums": tally.sums,
            "squares": tally.squares,
            "events": tally.events,
            "kept": tally.kept,
        }
        arrays = {f"{group}:{name}": it for group in groups for name, it in groups[group].items()}
        self._write(arrays)
        self._saved, now = tally.count, time.monotonic()
        self._next = now + max(_MIN_SECONDS, (now - began) / _MAX_SHARE_OF_TIME)

    def _write(self, arrays: dict[str, Any]) -> None:
        """A file that is held must not end the run that it is there to protect."""
        outdated, self._spare = self._spare, None
        try:
            with replacing(self._path) as draft, draft.open("wb") as file:
                np.savez(file, **arrays)
        except KeptElsewhereError as error:
            self._spare = error.kept
            warn(f"{error}. The run goes on; to resume from that file, give it the first name.")
        if outdated is not None:
            with suppress(OSError):
                outdated.unlink()


def _opened(path: Path) -> BinaryIO:
    try:
        return patiently(lambda: path.open("rb"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def _agree(before: np.ndarray, now: np.ndarray) -> bool:
    """Loosely enough for another machine's rounding and the optimiser's tolerance."""
    if before.shape != now.shape:
        return False
    return bool(np.allclose(before, now, rtol=1e-3, atol=1e-3 * np.abs(before).max(initial=0)))


def open_checkpoint(
    folder: str | os.PathLike[str], description: Mapping[str, Any], *, revised: bool = False
) -> Callable[[int], Checkpoint]:
    """Claim a folder for a run, or check that it is this run's. Returns its jobs' checkpoints.

    `revised` says that the model has a parameter which can be unidentified.
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder, not {folder!r}.")
    folder = user_path(folder)
    path, expected = folder / _DESCRIPTION, json.loads(json.dumps(description))
    first = expected["replicates"]
    if path.exists():
        first = _require_same(path, expected)
    elif any(folder.glob(_PART.format("*"))):
        raise InputError(f"{folder} is damaged ({_DESCRIPTION} is missing). {_OTHER_FOLDER}")
    else:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
        with replacing(path) as draft:
            draft.write_text(
                json.dumps({"format": FORMAT_VERSION, "run": expected}, indent=2) + "\n"
            )
    probes = min(_PROBE_REPLICATES, first)
    return lambda part: Checkpoint(folder / _PART.format(part), probes, revised=revised)


def _require_same(path: Path, expected: dict[str, Any]) -> int:
    """But for the number of replicates, which may grow. Returns the one that the run began with."""
    file = _opened(path)
    try:
        with file:
            stored = json.load(file)
        version = stored["format"]
        found = dict(stored["run"]) if version == FORMAT_VERSION else expected
        first, found["replicates"] = int(found["replicates"]), expected["replicates"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). {_OTHER_FOLDER}") from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path.parent} holds a checkpoint of format {version}, and this jaxsae reads format "
            f"{FORMAT_VERSION}. Upgrade jaxsae to resume it."
        )
    if changed := [name for name in found | expected if found.get(name) != expected.get(name)]:
        raise InputError(
            f"{path.parent} holds a checkpoint of a different study: it differs in "
            f"{', '.join(changed)}. {_OTHER_FOLDER}"
        )
    return first
