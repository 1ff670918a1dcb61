"""Area codes from two sources, compared as text."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsae._errors import InputError
from jaxsae._tables.messages import Integers, count, name_labels, show

Labels = NDArray[np.object_]

_WHOLE = re.compile(r"0*(\d+?)(?:\.0*)?")


class Matched(NamedTuple):
    places: Integers  # of each label among the areas; -1 for none
    respelt: dict[str, str]  # the areas that matched only loosely, and their other spelling


def _text(value: Any) -> str | None:
    if isinstance(value, str):
        return str(value) if value.strip() else None
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if is_whole else str(value)


def as_labels(values: Iterable[Any]) -> Labels:
    """Text, in which 7 and 7.0 are "7"; None where a value is missing or blank."""
    if not isinstance(values, pd.Series | pd.Index | np.ndarray):
        values = np.fromiter(values, dtype=object)
    try:
        codes, levels = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise InputError("An area's code must be text or a number, not a list or a dict.") from None
    return np.array([*map(_text, levels.tolist()), None], dtype=object)[codes]


def loose(label: str) -> str:
    """Without what files and spreadsheets change: leading zeros, letter case and spaces."""
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def are_positions(labels: Iterable[str | None]) -> bool:
    """Whether the labels merely count from 0 or 1."""
    distinct = set(labels)
    first = 0 if "0" in distinct else 1
    return bool(distinct) and all(str(first + it) in distinct for it in range(len(distinct)))


def match_labels(labels: Labels, areas: Labels, source: str) -> Matched:
    """Equal labels match first. What is left on both sides may then match loosely, one to one."""
    known = pd.Index(areas, dtype=object)
    if not known.is_unique:
        twice = name_labels(known[known.duplicated()])
        raise InputError(f"The table has {twice} both as a number and as text. Write it one way.")
    codes, levels = pd.factorize(labels)
    places = known.get_indexer(pd.Index(levels, dtype=object))
    spare: dict[str, list[int]] = {}
    if (places < 0).any():
        for place in np.setdiff1d(np.arange(len(areas)), places).tolist():
            spare.setdefault(loose(areas[place]), []).append(place)
    respelt: dict[str, str] = {}
    for level in np.flatnonzero(places < 0).tolist() if spare else ():
        label = levels[level]
        if not (near := spare.get(loose(label))):
            continue
        if len(near) > 1 or areas[near[0]] in respelt:
            theirs = [*filter(None, [respelt.get(areas[near[0]])]), label]
            raise InputError(
                f"Cannot tell how {name_labels(theirs)} in {source} and {name_labels(areas[near])} "
                "in the table belong together. Write the codes alike, leading zeros included."
            )
        places[level], respelt[areas[near[0]]] = near[0], label
    return Matched(np.append(places, -1)[codes], respelt)


def describe_respelt(respelt: dict[str, str], source: str) -> list[str]:
    if not respelt:
        return []
    pairs = ", ".join(f"{show(area)} as {show(it)}" for area, it in list(respelt.items())[:3])
    return [
        f"{count(len(respelt), 'area')} matched {source} only without regard to leading zeros, "
        f"letter case or spaces ({pairs}). Check this, and write the codes alike."
    ]


def is_poor_match(matched: int, areas: int, labels: int) -> bool:
    """Either side may be a part of the other, but a small overlap is a coincidence."""
    return matched < max(1, min(areas, labels) / 2)


def describe_mismatch(areas: Labels, found: Any, others: Iterable[str], source: str) -> str:
    """`found` marks the areas that matched; `others` are the labels that did not."""
    start = f"Only {found.sum():,}" if found.any() else "None"
    theirs = f", and {source} has {names}" if (names := name_labels(others)) else ""
    return (
        f"{start} of the table's {count(len(areas), 'area')} can be found in {source}. "
        f"Unmatched, the table has {name_labels(areas[~found])}{theirs}."
    )
