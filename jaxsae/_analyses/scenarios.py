"""The worlds of a simulation study: true parameters, how effects are drawn, and grids of them."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsae._analyses.estimators import as_list
from jaxsae._errors import InputError
from jaxsae._models.fit import Fit
from jaxsae._models.model import Model
from jaxsae._tables import name_labels, require_choice
from jaxsae._tables.messages import is_number
from jaxsae.core import Interval
from jaxsae.core._outcome_parameters import CovarianceMatrix

# Independent draws of the given shape, with mean 0 and variance 1.
Sampler = Callable[[Array, tuple[int, ...]], Array]


def _student(key: Array, shape: tuple[int, ...]) -> Array:
    """t on 5 degrees of freedom."""
    normals = jax.random.normal(key, (6, *shape))
    return normals[0] * jnp.sqrt(3 / (normals[1:] ** 2).sum(0))


def _skewed(key: Array, shape: tuple[int, ...]) -> Array:
    """A centred exponential, of skewness 2."""
    return jax.random.exponential(key, shape) - 1


SAMPLERS: dict[str, Sampler] = {"normal": jax.random.normal, "t": _student, "skewed": _skewed}


class Scenario(NamedTuple):
    """`labels` are the values that vary over the study's grid."""

    labels: dict[str, Any]
    model: Model
    fitted: Model
    parameters: pd.Series
    theta: np.ndarray
    coefficients: np.ndarray | None
    effects: str
    sampler: Sampler
    fit: Fit | None


def _samplers(effects: Any) -> dict[str, Sampler]:
    found: dict[str, Sampler] = {}
    for it in as_list(effects):
        if not callable(it):
            require_choice("effects", it, SAMPLERS)
        name = getattr(it, "__name__", "own") if callable(it) else it
        found[name if name not in found else f"{name} {len(found)}"] = SAMPLERS.get(it, it)
    return found


def _true_values(model: Model, given: Mapping[str, Any], start: pd.Series | None) -> pd.Series:
    """A bare name, such as sigma2_v, stands for all its outcomes."""
    labels = model._parameter_labels
    values = pd.Series(np.nan, labels) if start is None else start.copy()
    for name, kind in model._effects.parameters.items():
        if isinstance(kind, Interval) and not kind._size:
            values[name] = kind.lower
    for name, value in sorted(given.items(), key=lambda item: len(str(item[0]))):
        named = (labels == name) | (labels.str.partition("[").get_level_values(0) == name)
        if not named.any():
            raise InputError(f"parameters names {name!r}, but the model has {list(labels)}.")
        if not is_number(value) or not math.isfinite(value):
            raise InputError(f"The true {name} must be a number or a list of them, not {value!r}.")
        values[named] = value
    if not np.isfinite(values).all():
        missing = name_labels(labels[~np.isfinite(values)], limit=len(labels))
        raise InputError(f"parameters= needs a true value for {missing}, or simulate from a fit.")
    return values


def _theta_of(model: Model, values: pd.Series) -> np.ndarray:
    parts, start = [], 0
    for kind in model._effects.parameters.values():
        own = values.iloc[start : start + max(kind._size, 1)]
        start += len(own)
        entries = own.to_numpy(float, copy=True)
        pairs = own.index.str.startswith("correlation[")
        rounded_over = pairs & (np.abs(np.abs(entries) - 1) < 1e-12)
        entries[rounded_over] = np.clip(entries[rounded_over], -1, 1)
        lower, upper = (kind.lower, kind.upper) if isinstance(kind, Interval) else (0, np.inf)
        if ((entries < np.where(pairs, -1, lower)) | (entries > np.where(pairs, 1, upper))).any():
            raise InputError(f"The true values {own.to_dict()} lie outside the model's range.")
        if isinstance(kind, CovarianceMatrix):
            rows, columns = np.tril_indices(kind.outcomes, -1)
            entries[pairs] *= np.sqrt(entries[rows] * entries[columns])
        parts.append(entries[: kind._size])
    return np.concatenate(parts)


def _coefficients(model: Model, given: Any, fit: Fit | None) -> np.ndarray | None:
    terms = model._table.terms
    if given is None:
        return None if fit is None else fit.coefficients["estimate"].to_numpy()
    if isinstance(given, Mapping | pd.Series):
        given = [given[term] for term in terms] if set(given.keys()) == set(terms) else []
    values = as_list(given)
    if len(values) != len(terms) or not all(is_number(it) and math.isfinite(it) for it in values):
        raise InputError(f"coefficients must give a number for each of {terms}.")
    return np.array(values, float)


def _require_same_rows(model: Model, fitted: Any) -> None:
    if not isinstance(fitted, Model):
        raise InputError(f"fitted must be a model, not a {type(fitted).__name__}.")
    for it in (model, fitted):
        it._require_engine("This analysis")
    true, other = model._table, fitted._table
    same = true.areas.equals(other.areas) and np.array_equal(true.present, other.present)
    if true.transform != other.transform:
        raise InputError("The fitted model must have the same transform as the true one.")
    if not same or not np.array_equal(np.isnan(true.direct), np.isnan(other.direct)):
        raise InputError(
            "The fitted model must have the same areas, times, outcomes and unsampled rows as the "
            "true one. Build both from one table."
        )


def scenarios(
    sources: Any, fitted: Any, parameters: Any, coefficients: Any, effects: Any
) -> Iterator[Scenario]:
    """Every combination of the models, the samplers and the listed parameter values."""
    parameters = {} if parameters is None else parameters
    if not isinstance(parameters, Mapping | pd.Series):
        raise InputError(f"parameters must map names to values, not {parameters!r}.")
    parameters = dict(parameters)
    grid: dict[str, list[Any]] = {name: as_list(values) for name, values in parameters.items()}
    varied = [name for name in grid if np.ndim(parameters[name])]
    named = sources.items() if isinstance(sources, Mapping) else [(None, sources)]
    if isinstance(fitted, Mapping) and (unknown := [it for it in fitted if it not in dict(named)]):
        raise InputError(f"fitted names {name_labels(unknown)}, but the dict of models does not.")
    for (label, source), (shape, sampler) in itertools.product(named, _samplers(effects).items()):
        fit = source if isinstance(source, Fit) else None
        model = source if fit is None else fit.model
        if not isinstance(model, Model):
            raise InputError(f"simulate needs a model or a fit, not a {type(source).__name__}.")
        own = fitted.get(label) if isinstance(fitted, Mapping) else fitted
        _require_same_rows(model, own := model if own is None else own)
        labels = {} if label is None else {"model": label}
        labels |= {"effects": shape} if isinstance(effects, list | tuple) else {}
        for combination in itertools.product(*grid.values()):
            given = dict(zip(grid, combination, strict=True))
            start = None if fit is None else fit.variance_parameters["estimate"]
            values = _true_values(model, given, start)
            truth = values, _theta_of(model, values), _coefficients(model, coefficients, fit)
            yield Scenario(
                labels | {name: given[name] for name in varied},
                model,
                own,
                *truth,
                shape,
                sampler,
                fit,
            )
