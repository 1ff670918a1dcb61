"""The worlds of a simulation study: true parameters, how effects are drawn, and grids of them."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxsae._errors import InputError
from jaxsae._models.model import Model, spec_of
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.fitted import Fitted
from jaxsae._results.run_options import describe_model
from jaxsae._results.specification import Specification
from jaxsae._results.unit_specification import UnitSpecification
from jaxsae._tables import name_labels, require_choice
from jaxsae._tables.messages import as_list, is_number
from jaxsae.core._draws import Sampler
from jaxsae.core._effects.effects import kinds_of, labels
from jaxsae.core._effects.kinds import Bounded


def _student(key: Array, shape: tuple[int, ...], areas: Any) -> Array:
    """t on 5 degrees of freedom. The first `areas` get the values they would without padding."""
    size = math.prod(shape)
    flat = jax.random.normal(key, (6 * size,))
    rows = [lax.dynamic_slice_in_dim(flat, it * areas * shape[1], size) for it in range(6)]
    normals = jnp.stack(rows).reshape(6, *shape)
    return normals[0] * jnp.sqrt(3 / (normals[1:] ** 2).sum(0))


def _skewed(key: Array, shape: tuple[int, ...]) -> Array:
    """A centred exponential, of skewness 2."""
    return jax.random.exponential(key, shape) - 1


SAMPLERS: dict[str, Any] = {"normal": jax.random.normal, "t": _student, "skewed": _skewed}


def sampler_for(sampler: Any, areas: Any) -> Sampler:
    return partial(_student, areas=areas) if sampler is _student else sampler


class Scenario(NamedTuple):
    """`labels` are the values that vary over the study's grid."""

    labels: dict[str, Any]
    model: Specification
    fitted: dict[Any, Specification]  # by label, which is None if there is one
    parameters: pd.Series
    theta: np.ndarray
    coefficients: np.ndarray | None
    effects: str
    sampler: Sampler
    fit: Fitted | None

    @property
    def takes_padding(self) -> bool:
        """A researcher's sampler gets the real areas alone, and units have no size class."""
        return self.sampler in SAMPLERS.values() and not isinstance(self.model, UnitSpecification)

    def unpadded(self) -> "Scenario":
        fitted = {label: it.unpadded for label, it in self.fitted.items()}
        return self._replace(model=self.model.unpadded, fitted=fitted)

    def described(self) -> dict[str, Any]:
        """For a checkpoint."""
        return {
            "model": describe_model(self.model),
            "parameters": [f"{value:.6g}" for value in self.parameters],
            "effects": self.effects,
        }

    def facts(self) -> dict[str, str]:
        return {"True model": repr(self.model), "Effects": self.effects}


def _samplers(effects: Any) -> dict[str, Sampler]:
    found: dict[str, Sampler] = {}
    for it in as_list(effects):
        if not callable(it):
            require_choice("effects", it, SAMPLERS)
        name = getattr(it, "__name__", "own") if callable(it) else it
        found[name if name not in found else f"{name} {len(found)}"] = SAMPLERS.get(it, it)
    return found


def _true_values(
    spec: Specification, given: Mapping[str, Any], start: pd.Series | None
) -> pd.Series:
    """A bare name, such as sigma2_v, stands for all its outcomes."""
    names, bare = spec.parameter_labels, np.array([name for name, _ in labels(spec.effects)])
    values = pd.Series(np.nan, names) if start is None else start.copy()
    for name, kind in kinds_of(spec.effects).items():
        if isinstance(kind, Bounded) and not kind.size:
            values[name] = kind.lower
    for name, value in sorted(given.items(), key=lambda item: len(str(item[0]))):
        named = (names == name) | (bare == name)
        if not named.any():
            raise InputError(f"parameters names {name!r}, but the model has {list(names)}.")
        if not is_number(value) or not math.isfinite(value):
            raise InputError(f"The true {name} must be a number or a list of them, not {value!r}.")
        values[named] = value
    if not np.isfinite(values).all():
        missing = name_labels(names[~np.isfinite(values)], limit=len(names))
        raise InputError(f"parameters= needs a true value for {missing}, or simulate from a fit.")
    return values


def _theta_of(spec: Specification, values: pd.Series) -> np.ndarray:
    parts, start = [], 0
    for name, kind in kinds_of(spec.effects).items():
        own = values.iloc[start : (start := start + len(kind.labels(name)))]
        if (entries := kind.from_report(own.to_numpy(float))) is None:
            raise InputError(f"The true values {own.to_dict()} lie outside the model's range.")
        parts.append(entries)
    return np.concatenate(parts)


def _coefficients(spec: Specification, given: Any, fit: Fit | None) -> np.ndarray | None:
    terms = spec.table.terms
    if given is None:
        return None if fit is None else fit.coefficients["estimate"].to_numpy()
    if isinstance(given, Mapping | pd.Series):
        given = [given[term] for term in terms] if set(given.keys()) == set(terms) else []
    values = as_list(given)
    if len(values) != len(terms) or not all(is_number(it) and math.isfinite(it) for it in values):
        raise InputError(f"coefficients must give a number for each of {terms}.")
    return np.array(values, float)


def candidates_of(fitted: Any) -> dict[Any, Specification]:
    named = dict(fitted) if isinstance(fitted, Mapping) else {None: fitted}
    for model in named.values() or [fitted]:
        if not isinstance(model, Model):
            raise InputError(
                f"fitted must be a model or a dict of them, not a {type(model).__name__}."
            )
    return {label: spec_of(model) for label, model in named.items()}


def _require_same_units(model: Specification, fitted: Specification) -> None:
    if not (isinstance(model, UnitSpecification) and isinstance(fitted, UnitSpecification)):
        raise InputError("To compare unit-level and area-level models, study them on a Population.")
    same_units = model is fitted or np.array_equal(
        *(it.require_microdata("A study").areas for it in (model, fitted))
    )
    if not same_units or model.scale.name != fitted.scale.name:
        raise InputError("The fitted model must have the true one's sampled units and transform.")


def _require_same_rows(model: Specification, fitted: Specification) -> None:
    true, other = model.table, fitted.table
    if isinstance(model, UnitSpecification) or isinstance(fitted, UnitSpecification):
        _require_same_units(model, fitted)
    same = true.areas.equals(other.areas) and np.array_equal(true.present, other.present)
    if true.transform != other.transform:
        raise InputError("The fitted model must have the same transform as the true one.")
    (low, high), (least, most) = fitted.limits, model.limits
    if least < low or most > high:
        raise InputError(
            f"The fitted model needs estimates between {low:g} and {high:g}, and the true model "
            "draws others too."
        )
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
    is_paired = isinstance(fitted, Mapping) and isinstance(sources, Mapping)
    if is_paired and (unknown := [it for it in fitted if it not in dict(named)]):
        raise InputError(f"fitted names {name_labels(unknown)}, but the dict of models does not.")
    for (label, source), (shape, sampler) in itertools.product(named, _samplers(effects).items()):
        fit = source if isinstance(source, Fit) else None
        model = source if fit is None else fit.model
        if not isinstance(model, Model):
            raise InputError(
                f"simulate needs a model, a fit or a Population, not a {type(source).__name__}."
            )
        own = fitted.get(label) if is_paired else fitted
        candidates = candidates_of(model if own is None else own)
        spec, varying = spec_of(model), {} if label is None else {"model": label}
        for candidate in candidates.values():
            _require_same_rows(spec, candidate)
        if is_paired and None not in candidates:
            raise InputError("With a dict of true models, fitted= has one model for each of them.")
        varying |= {"effects": shape} if isinstance(effects, list | tuple) else {}
        for combination in itertools.product(*grid.values()):
            given = dict(zip(grid, combination, strict=True))
            start = None if fit is None else fit.variance_parameters["estimate"]
            values = _true_values(spec, given, start)
            truth = values, _theta_of(spec, values), _coefficients(spec, coefficients, fit)
            yield Scenario(
                varying | {name: given[name] for name in varied},
                spec,
                candidates,
                *truth,
                shape,
                sampler,
                None if fit is None else fitted_of(fit, "simulate"),
            )
