"""Reading `precision=`, and whether a scenario's figures have reached it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsae._analyses.simulation.study_tables import MethodResults
from jaxsae._errors import InputError
from jaxsae._tables import require_choice
from jaxsae._tables.messages import is_number

_TABLES = "areas", "mse", "intervals", "overall"


def read_precision(precision: Any) -> dict[str, float]:
    """By table; empty if there is none."""
    if precision is None:
        return {}
    limits = (
        dict(precision) if isinstance(precision, Mapping) else dict.fromkeys(_TABLES, precision)
    )
    for name in limits:
        require_choice("A key of precision", name, _TABLES)
    if not limits or not all(is_number(it) and 0 < it < 1 for it in limits.values()):
        raise InputError(
            "precision must be a Monte Carlo error between 0 and 1, as 0.005 for half a point, "
            f"or a dict of them by table; not {precision!r}."
        )
    return limits


def shortfall(limits: dict[str, float], arms: list[MethodResults]) -> float:
    """The largest Monte Carlo error, as a multiple of its limit."""
    ratios = [0.0]
    for arm in arms:
        if arm.successes < 2:
            return math.inf
        errors = arm.unit_free_errors()
        ratios += [np.nan_to_num(errors[name]).max(initial=0) / it for name, it in limits.items()]
    return max(ratios)
