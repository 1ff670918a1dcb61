"""Standard errors of the direct estimates, however the user gave them."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns, read_numbers
from jaxsae._tables.messages import Floats, Mask, is_number, name_rows, show


class ErrorSource(NamedTuple):
    """An option that gives sampling errors, its columns, and the level of margins or limits."""

    option: str
    names: tuple[Any, ...]
    level: Any = None

    @property
    def quantile(self) -> float:
        if not is_number(self.level) or not 0 < self.level < 1:
            raise InputError(
                f"{self.option}_level must be between 0 and 1, such as 0.90, not "
                f"{show(self.level)}."
            )
        return NormalDist().inv_cdf(0.5 + self.level / 2)

    def values(self, columns: Columns, keys: pd.DataFrame) -> list[Floats]:
        return [read_numbers(columns.get(name, f"{self.option}="), keys) for name in self.names]

    def read(self, columns: Columns, keys: pd.DataFrame) -> tuple[Floats, Floats]:
        """Each row's standard error and variance; the one the user gave is kept to the last bit."""
        values, name = self._spread(columns, keys), show(self.names[-1])
        if self.option == "variance":
            return np.sqrt(values), values
        errors = values if self.option == "se" else values / self.quantile
        if (huge := errors > np.sqrt(np.finfo(float).max)).any():
            raise InputError(f"Column {name} is too large to square in {name_rows(keys, huge)}.")
        return errors, errors**2

    def _spread(self, columns: Columns, keys: pd.DataFrame) -> Floats:
        *lower, values = self.values(columns, keys)
        values = (values - lower[0]) / 2 if lower else values
        if (negative := values < 0).any():
            fault = f"below {show(self.names[0])}" if lower else "negative"
            raise InputError(
                f"Column {show(self.names[-1])} ({self.option}=) is {fault} in "
                f"{name_rows(keys, negative)}. Correct it; if the value is a code for 'not "
                "available', make it missing."
            )
        return values

    def require(self, errors: Floats, observed: Mask, keys: pd.DataFrame) -> None:
        """Refuse a direct estimate that has no standard error."""
        if (missing := observed & np.isnan(errors)).any():
            raise InputError(
                f"Column {' or '.join(map(show, self.names))} is missing for the direct estimate "
                f"of {name_rows(keys, missing)}. Supply it; have it filled by "
                'variances="smoothed" with sample_size=; or make the estimate missing too so that '
                "the row counts as unsampled."
            )


def choose_error_source(
    options: dict[str, Any], levels: dict[str, Any], *, required: bool
) -> ErrorSource | None:
    """Which of se=, variance=, moe= and limits= was given."""
    given = [(option, name) for option, name in options.items() if name is not None]
    if len(given) > 1 or (required and not given):
        found = " and ".join(f"{option}=" for option, _ in given) or "none"
        raise InputError(
            "Name the column of sampling errors with one of se=, variance= or moe=, or the two "
            f"columns of confidence limits with limits=; got {found}."
        )
    if not given:
        return None
    option, names = given[0]
    if option != "limits":
        return ErrorSource(option, (names,), levels.get(option))
    if not isinstance(names, tuple | list) or len(names) != 2 or names[0] == names[1]:
        raise InputError(
            f"limits= must name two columns, the lower limit and the upper, not {names!r}."
        )
    return ErrorSource(option, tuple(names), levels[option])
