"""`sheet=`: one of a workbook's sheets, an archive's files or a workspace's data frames."""

from collections.abc import Iterable

from jaxsae._errors import InputError
from jaxsae._tables.messages import name_labels, show


def choose(
    names: list[str], tables: Iterable[str], wanted: str | int | None, noun: str, path: object
) -> str:
    """The wanted one of `names`, or else the only one of `tables`, which is read only then."""
    if not names:
        raise InputError(f"{path} holds no {noun}.")
    if wanted is None:
        if len(found := list(tables)) > 1:
            listed = name_labels(found, limit=20)
            raise InputError(f"{path} has tables in the {noun}s {listed}. Choose one with sheet=.")
        return (found or names)[0]
    if wanted in names:
        return str(wanted)
    by_key = {str(number): name for number, name in enumerate(names, 1)}
    by_key |= {name.strip().casefold(): name for name in names}
    if (key := str(wanted).strip().casefold()) not in by_key:
        listed = name_labels(names, limit=20)
        raise InputError(f"{path} has no {noun} {show(wanted)}. Its {noun}s are {listed}.")
    return by_key[key]
