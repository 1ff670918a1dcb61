"""The one form that every graph is brought to: a checked table of edges."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import parse_numbers
from jaxsae._tables.labels import Labels, as_labels
from jaxsae._tables.messages import Floats, Mask, count, name_labels, name_rows


def edge_list(
    areas: Iterable[Any],
    neighbours: Iterable[Any],
    weights: Any = None,
    *,
    nodes: Iterable[Any] = (),
    beside: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """`area`, `neighbour`, and `weight` unless all are 1, with each edge once.

    The `nodes`, and the areas of rows that make no edge, are islands if no other row links them.
    The columns of `beside` are carried along.
    """
    first, second = as_labels(areas), as_labels(neighbours)
    codes, labels = pd.factorize(np.concatenate([first, second, as_labels(nodes)]))
    rows, columns = codes[: len(first)], codes[len(first) : 2 * len(first)]
    if (nameless := (rows < 0) & (columns >= 0)).any():
        raise InputError(
            f"The graph names a neighbour but no area in {count(nameless.sum(), 'row')} (number "
            f"{name_labels(np.flatnonzero(nameless) + 1)}, counting from 1). Fill it in. If 'NA' "
            "is a code, read the column as text."
        )
    kept = (columns >= 0) & (rows != columns)
    pairs = pd.Series(np.where(kept, rows * len(labels) + columns, -1))
    values = np.ones(len(first))
    if weights is not None:
        values = parse_numbers(pd.Series(weights))
        _check_weights(values, pairs, kept, first, second)
    kept &= (values > 0) & ~pairs.duplicated().to_numpy()
    edges = pd.DataFrame({"area": first[kept], "neighbour": second[kept]}, dtype=object)
    if (values[kept] != 1).any():
        edges["weight"] = values[kept]
    for name, column in () if beside is None else beside.items():
        edges[name] = column.to_numpy()[kept]
    linked = np.zeros(len(labels), dtype=bool)
    linked[rows[kept]] = linked[columns[kept]] = True
    edges.attrs["islands"] = labels[~linked].tolist()
    return edges


def _check_weights(
    values: Floats, pairs: pd.Series, kept: Mask, first: Labels, second: Labels
) -> None:
    def refuse(rows: Mask, fault: str, remedy: str) -> None:
        if (kept & rows).any():
            named = name_rows(pd.DataFrame({"area": first, "neighbour": second}), kept & rows)
            raise InputError(f"The graph's weight is {fault} in {named}. {remedy}")

    remedy = "Give a positive number, or 0 for no edge."
    refuse(~np.isfinite(values), "missing or not a finite number", remedy)
    refuse(values < 0, "negative", remedy)
    earlier = pd.Series(values).groupby(pairs, sort=False).transform("first").to_numpy()
    refuse(values != earlier, "not that of an earlier row", "List each edge with one weight.")
