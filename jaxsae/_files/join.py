"""Adding the columns of a second table, by area."""

from collections import defaultdict

import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._files.names import checked_header, fold, respelled
from jaxsae._files.typed import as_text
from jaxsae._tables.messages import name_labels, name_rows


def join(table: pd.DataFrame, other: pd.DataFrame, on: list[str], source: str) -> pd.DataFrame:
    """Keeps the rows of `table`, in order. Keys after the first count if `other` has them."""
    header = checked_header(respelled(list(other.columns), on), on[:1], source)
    keys = [key for key in dict.fromkeys(on) if key in header]
    other = other.set_axis(checked_header(header, keys, source), axis=1)
    ours, theirs = (it[keys].apply(as_text) for it in (table, other))
    if (repeated := theirs.duplicated().to_numpy()).any():
        raise InputError(
            f"{source} must have one row for each {name_labels(keys)}, but repeats "
            f"{name_rows(theirs, repeated)}."
        )
    places = pd.MultiIndex.from_frame(theirs).get_indexer(pd.MultiIndex.from_frame(ours))
    _report_unmatched(ours, theirs, pd.Series(places), source)
    added = other.drop(columns=keys).reset_index(drop=True).reindex(places).set_axis(table.index)
    return pd.concat([table, _without_repeats(added, table, source)], axis=1)


def _report_unmatched(
    ours: pd.DataFrame, theirs: pd.DataFrame, places: pd.Series, source: str
) -> None:
    lacking = ((places < 0) & ~ours.duplicated()).to_numpy()
    unused = ~pd.RangeIndex(len(theirs)).isin(places)
    if unused.all():
        raise InputError(
            f"No area matches: the table has {name_rows(ours, lacking)}, and {source} has "
            f"{name_rows(theirs, unused)}. Write the codes alike, leading zeros included."
        )
    if lacking.any():
        warn(f"{source} has no match for {name_rows(ours, lacking)}; their covariates are missing.")
    if unused.any():
        warn(
            f"The table has no match for {name_rows(theirs, unused)} of {source}. To predict such "
            "an area, add it to the table without an estimate."
        )


def _without_repeats(added: pd.DataFrame, table: pd.DataFrame, source: str) -> pd.DataFrame:
    """A name that is spelt otherwise, over other values, is another column."""
    own = defaultdict(list)
    for name, column in table.items():
        own[fold(name)].append(column)
    is_new = [not any(_agree(it, rival) for rival in own[fold(name)]) for name, it in added.items()]
    added = added.loc[:, is_new]
    if differing := [name for name in added.columns.unique() if name in table]:
        warn(
            f"Column {name_labels(differing)} of {source} is left out, since the table has one "
            "of that name with other values. Rename it to use it."
        )
    return added.drop(columns=differing)


def _agree(added: pd.Series, own: pd.Series) -> bool:
    """Wherever the added column has a value, and whatever their types: 1 is 1.0."""
    given = added.notna()
    return as_text(added[given]).tolist() == as_text(own[given]).tolist()
