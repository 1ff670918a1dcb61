"""Which property of some shapes holds the area codes."""

from contextlib import suppress
from typing import Any

import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.labels import Labels, are_positions, as_labels, loose
from jaxsae._tables.messages import count, name_labels, show
from jaxsae._tables.shapes import Shapes


def codes_of(shapes: Shapes, key: Any, areas: Labels | None = None, area: Any = None) -> Labels:
    """Each feature's code. Without `key`, a table's `areas` and its column's name decide."""
    columns: dict[Any, Labels] = {}
    for name, column in shapes.properties.items():
        with suppress(InputError):  # lists and dicts are no codes
            columns[name] = as_labels(column)
    if not columns:
        raise InputError(
            f"The features of {shapes.source} have no property with the area codes. Add one: areas "
            "are never matched by position."
        )
    if key is None:
        key = _only_code(columns) if areas is None else _matching(columns, areas, area)
    elif not isinstance(key, str | int):
        raise InputError(f"key= must name a property of the shapes, not be a {type(key).__name__}.")
    near = [name for name in columns if str(name).casefold() == str(key).casefold()]
    if key in columns or (key is not None and len(near) == 1):
        return columns[key if key in columns else near[0]]
    if key is not None:
        fault = f"There is no property {show(key)} in {shapes.source}."
    elif areas is None:
        fault = f"Cannot tell which property of {shapes.source} holds the area codes."
    else:
        fault = f"No one property of {shapes.source} holds the areas {name_labels(areas, limit=3)}."
    examples = [f"{show(name)} ({show(it[0])})" for name, it in list(columns.items())[:20]]
    raise InputError(f"{fault} Name it with key= from these: {', '.join(examples)}.")


def _only_code(columns: dict[Any, Labels]) -> Any:
    """The features' `id`, or else the one property that tells them apart."""
    unique = [
        name
        for name, labels in columns.items()
        if len(set(labels) - {None}) == len(labels) and not are_positions(labels)
    ]
    return "id" if "id" in unique else unique[0] if len(unique) == 1 else None


def _matching(columns: dict[Any, Labels], areas: Labels, area: Any) -> Any:
    wanted = set(map(loose, areas))
    found = {}
    for name in sorted(columns, key=lambda name: name != area):
        is_named = str(name).casefold() == str(area).casefold()
        if is_named or not are_positions(columns[name]):  # a row number may match by accident
            forms = {it: loose(it) for it in set(columns[name]) - {None}}
            found[name] = tuple(
                forms[it] if forms.get(it) in wanted else "" for it in columns[name]
            )
            if is_named and len(set(found[name]) - {""}) >= min(len(wanted), len(forms) or 1) / 2:
                return name
    scores = {name: len(set(it) - {""}) for name, it in found.items()}
    best = [name for name, score in scores.items() if 0 < score == max(scores.values())]
    return best[0] if len({found[name] for name in best}) == 1 else None


def describe_shared(codes: Labels, source: str) -> list[str]:
    given = pd.Index(codes).dropna()
    if not len(shared := given[given.duplicated()].unique()):
        return []
    return [
        f"Several features of {source} have the same code, and count as one area: "
        f"{count(len(shared), 'code')} ({name_labels(shared)}). If they are different areas, "
        "name another property with key=."
    ]
