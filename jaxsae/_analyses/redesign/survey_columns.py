"""Taking the columns of a discontinuity analysis from the two surveys' direct estimates."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxsae._errors import InputError
from jaxsae._survey.direct import DirectEstimates, respondents_of
from jaxsae._tables import AreaTable, name_labels
from jaxsae._tables.columns import Columns
from jaxsae._tables.formula import parse_formula
from jaxsae._tables.noisy_covariates import NoisyColumns, read_noisy_columns


def require_resampled(samples: list[DirectEstimates], errors: Mapping[str, str | None]) -> None:
    own = {name: f"{name}_se" for sample in samples for name in respondents_of(sample).variables}
    if foreign := [name for name, column in errors.items() if own.get(name, "") != column]:
        raise InputError(
            f"The bootstrap takes every error from the microdata, so it cannot use the one given "
            f"for {name_labels(foreign)}. Estimate it with jaxsae.direct (pooled=True smooths), "
            'or use uncertainty="design".'
        )


def require_samples(samples: list[Any], formula: str, area: str, regular: str) -> str:
    response = parse_formula(formula).response
    if not all(
        isinstance(it, DirectEstimates) and it.estimates.columns[0] == area for it in samples
    ):
        raise InputError(f"samples= must be results of jaxsae.direct with area={area!r}.")
    variables = [respondents_of(it).variables for it in samples]
    names = [name for own in variables for name in own]
    holders = [
        [it for it in samples if name in respondents_of(it).variables]
        for name in (response, regular)
    ]
    if len(set(names)) < len(names) or not all(holders) or holders[0] == holders[1]:
        raise InputError(
            f"{response!r} and {regular!r} must be variables of two different samples, and no name "
            f"may occur in both; the samples have {variables}."
        )
    covariates = {name for _, names in parse_formula(formula).right.spelled() for name in names}
    if others := covariates & set(respondents_of(holders[0][0]).variables):
        raise InputError(
            f"Covariate {name_labels(others)} comes from the same sample as the response."
        )
    return response


def joined(table: Any, samples: list[DirectEstimates], area: str) -> pd.DataFrame:
    """The samples' estimates take the place of any columns of the same name."""
    parts = [it.estimates.drop(columns=["sample_size", "population_size"]) for it in samples]
    estimates = pd.concat([part.set_index(area) for part in parts], axis=1).sort_index()
    if table is None:
        return estimates.reset_index()
    columns = Columns(table)
    areas = columns.get(area, "area=")
    if len(absent := estimates.index.difference(pd.Index(areas))):
        raise InputError(f"The table has no row for the sampled area {name_labels(absent)}.")
    added = estimates.reindex(areas).reset_index(drop=True)
    return columns.frame().assign(**added).set_axis(columns.index)


def noisy_columns(
    table: AreaTable,
    errors: dict[str, str],
    pairs: dict[tuple[str, str], str],
    samples: Sequence[DirectEstimates],
) -> NoisyColumns:
    """The regular estimate first, then the other estimated covariates."""
    for sample in samples:
        used = [
            it
            for it in respondents_of(sample).variables
            if it in table.covariate_names or it in errors
        ]
        errors = errors | {name: f"{name}_se" for name in used if name not in errors}
        pairs = {(a, b): f"{a}_cov_{b}" for a, b in itertools.combinations(used, 2)} | pairs
    return read_noisy_columns(table, errors, pairs)
