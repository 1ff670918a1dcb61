"""The one table of fitting methods: what each needs of a model, and what carries it out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsae._errors import InputError, warn
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.own_methods import OBSERVED_BEST, Method, OwnProcedure
from jaxsae._inference.priors import Prior, make_prior
from jaxsae._inference.procedures import (
    Eblup,
    EstimatingEquations,
    HierarchicalBayes,
    Procedure,
    ShortChain,
)
from jaxsae._results import safeguards
from jaxsae._results.fitted import FitOptions, Fitted
from jaxsae._results.nuts_fit import NutsFitted
from jaxsae._results.outliers import find_outliers, quiet_notes
from jaxsae._results.own_fit import OwnFitted
from jaxsae._results.point_fit import JackknifeFitted, LikelihoodFitted
from jaxsae._results.posterior_fit import PosteriorFitted
from jaxsae._results.quadrature_fit import QuadratureFitted
from jaxsae._results.ratio_fit import RatioFitted
from jaxsae._results.specification import Specification
from jaxsae._tables.exact import describe_exact
from jaxsae._tables.messages import (
    is_number,
    require_choice,
    require_count,
    require_level,
    require_seed,
)
from jaxsae.core._search.estimators import Estimator, choose_estimator
from jaxsae.core._search.rao_yu_moments import RaoYuMoments, spare_estimates


def _eblup(spec: Specification, options: FitOptions) -> Procedure:
    plain = Capability.ONE_VARIANCE in spec.capabilities
    if options.information is not None and spec.law is not None:
        spec.require(Capability.NORMAL, "information=")
    estimator = choose_estimator(options.method, options.information, fay_herriot=plain)
    if spec.spare < estimator.spare:
        raise InputError("Adjusted REML needs three more sampled areas than coefficients.")
    return Eblup(estimator)


def _rao_yu_moments(spec: Specification, options: FitOptions) -> Procedure:
    if options.information is not None:
        raise InputError(f"information= applies to 'reml' and 'ml', not to {options.method!r}.")
    within, between = spare_estimates(spec.engine)
    if not within:
        raise InputError(
            "The moment estimator takes sigma2_u from the changes within areas, and the "
            "coefficients leave none. It needs more areas with two or more direct estimates."
        )
    if not between:
        raise InputError(
            "The moment estimator takes sigma2_v from the differences between areas, and the "
            'coefficients leave none. Use fewer covariates, or method="reml".'
        )
    return Eblup(RaoYuMoments(restricted=False))


def _prior(spec: Specification, options: FitOptions) -> Prior:
    flat = bool({Capability.ONE_VARIANCE, Capability.ONE_RATIO} & spec.capabilities)
    scale = options.prior_scale or spec.prior_scale
    prior = make_prior(spec.effects, scale, options.priors, flat=flat)
    if prior.flat and not prior.overrides and spec.spare <= 2:
        coefficients = spec.sampled_rows - spec.spare
        raise InputError(
            f"With a flat prior on sigma2_v the posterior is improper: {coefficients} "
            f"coefficient(s) need more than {coefficients + 2} sampled areas, and there are "
            f"{spec.sampled_rows}. Use fewer covariates, or a proper prior through prior_scale= or "
            "priors=."
        )
    return prior


def _of_the_ratio(spec: Specification, options: FitOptions) -> Procedure:
    if options.prior_scale or options.priors:
        raise InputError(
            'For a NestedError, "hb" has a fixed prior. Use method="nuts" for another.'
        )
    return HierarchicalBayes(_prior(spec, options))


class _MethodRow(NamedTuple):
    name: str
    needs: tuple[Capability, ...]
    fitted: type[Fitted]
    procedure: Callable[[Specification, FitOptions], Procedure]

    @property
    def is_bayesian(self) -> bool:
        return issubclass(self.fitted, PosteriorFitted)


_ANY = (Capability.LIKELIHOOD,)
_ONE = Capability.LIKELIHOOD, Capability.ONE_VARIANCE
_FAY_HERRIOT = *_ONE, Capability.NORMAL


def _own(method: Method) -> _MethodRow:
    return _MethodRow(
        method.name, (*_ANY, Capability.NORMAL), OwnFitted, lambda *_: OwnProcedure(method)
    )


_METHODS = (
    _MethodRow("reml", (*_ANY, Capability.ADDITIVE), LikelihoodFitted, _eblup),
    _MethodRow("ml", _ANY, LikelihoodFitted, _eblup),
    _MethodRow("moment", _FAY_HERRIOT, LikelihoodFitted, _eblup),
    _MethodRow(
        "moment",
        (Capability.NOISY_COVARIATES,),
        JackknifeFitted,
        lambda *_: EstimatingEquations(Estimator(restricted=False)),
    ),
    _MethodRow("moment", (Capability.KNOWN_RHO,), LikelihoodFitted, _rao_yu_moments),
    _MethodRow("prasad_rao", _FAY_HERRIOT, LikelihoodFitted, _eblup),
    _MethodRow("adjusted_reml", _FAY_HERRIOT, LikelihoodFitted, _eblup),
    _MethodRow("hb", _ONE, QuadratureFitted, lambda *given: HierarchicalBayes(_prior(*given))),
    _MethodRow("hb", (Capability.ONE_RATIO, Capability.POSTERIOR), RatioFitted, _of_the_ratio),
    _MethodRow(
        "nuts", (*_ANY, Capability.POSTERIOR), NutsFitted, lambda *given: ShortChain(_prior(*given))
    ),
    _own(OBSERVED_BEST),
)
BAYESIAN_METHODS = tuple({it.name: it for it in _METHODS if it.is_bayesian})


def methods_of(spec: Specification) -> dict[str, _MethodRow]:
    return {it.name: it for it in _METHODS if spec.capabilities.issuperset(it.needs)}


def name_of(method: Any) -> Any:
    return method.name if isinstance(method, Method) else method


def applies(spec: Specification, method: Any) -> bool:
    if isinstance(method, Method):
        return spec.capabilities.issuperset(_own(method).needs)
    return isinstance(method, str) and method in methods_of(spec)


def choose_method(spec: Specification, name: str | Method) -> _MethodRow:
    if isinstance(name, Method):
        if name.name in [it.name for it in _METHODS]:
            raise InputError(f"{name.name!r} is a built-in method. Give yours another name=.")
        for need in _own(name).needs:
            spec.require(need, "A method of your own")
        return _own(name)
    if callable(name):
        raise InputError(
            "Say what the function is: jaxsae.Method(objective=...) or (predictor=...)."
        )
    available = methods_of(spec)
    try:
        require_choice("method", name, available)
    except InputError as error:
        lacking = "; or ".join(
            next(need.value for need in it.needs if need not in spec.capabilities)
            for it in _METHODS
            if it.name == name
        )
        raise InputError(f"{error} That needs {lacking}." if lacking else str(error)) from None
    return available[name]


def nearest_method(spec: Specification, name: str) -> str:
    """A posterior is sampled where it cannot be integrated."""
    return "nuts" if name == "hb" and name not in methods_of(spec) else name


def read_prior_scale(scale: Any, methods: Sequence[Any]) -> float | None:
    if scale is None:
        return None
    if not any(name in BAYESIAN_METHODS for name in methods):
        raise InputError('prior_scale= needs the method "hb" or "nuts".')
    if not is_number(scale) or not 0 < scale < np.inf:
        raise InputError(f"prior_scale must be a positive number, not {scale!r}.")
    return float(scale)


def procedure_of(
    spec: Specification, method: str | Method, prior_scale: float | None = None
) -> Procedure:
    """A method as replicates apply it."""
    row = choose_method(spec, method)
    return row.procedure(spec, FitOptions(row.name, prior_scale=prior_scale))


def as_fitted_by(spec: Specification, procedure: Procedure) -> Specification:
    """A researcher's function must see the real areas alone."""
    return spec.unpadded if isinstance(procedure, OwnProcedure) else spec


def _checked(method: _MethodRow, given: FitOptions) -> FitOptions:
    """Without the options that the method does not use."""
    name, level = method.name, require_level(given.level)
    if given.information is not None and method.fitted is not LikelihoodFitted:
        raise InputError(f"information= applies to 'reml' and 'ml', not to {name!r}.")
    if not method.is_bayesian:
        if given.prior_scale is not None or given.priors is not None:
            raise InputError(f'A prior needs method="hb" or method="nuts", not {name!r}.')
        if method.fitted is OwnFitted:
            draws, seed = require_count("draws", given.draws, 10), require_seed(given.seed)
            return FitOptions(name, level, draws=draws, seed=seed, own=given.own)
        return FitOptions(name, level, given.information)
    prior = read_prior_scale(given.prior_scale, [name]), given.priors
    shape = require_count("chains", given.chains, 1), require_count("draws", given.draws, 10)
    options = FitOptions(name, level, None, *prior, *shape, seed=require_seed(given.seed))
    if method.fitted is not NutsFitted:
        return options
    accept = require_level(given.target_accept, "target_accept")
    return options._replace(warmup=require_count("warmup", given.warmup, 1), target_accept=accept)


def fit_specification(
    spec: Specification, options: FitOptions, progress: bool | None = None
) -> Fitted:
    """Fit, go back to the data's scale, and warn of all that deserves attention."""
    method, table = choose_method(spec, options.own or options.method), spec.table
    options = _checked(method, options)
    safeguards.require_bounded_likelihood(table)
    procedure = method.procedure(spec, options)
    spec = as_fitted_by(spec, procedure)
    state = method.fitted.solve(spec, options, procedure, progress)
    fitted = method.fitted(spec, options, procedure, state)
    if spec.is_transformed:
        state = state._replace(original=spec.original_figures(fitted))
    wide = safeguards.find_wide(table.as_given, (state.original or state.cells)["mse"])
    notes = [*state.notes, *spec.extrapolation_notes(wide)]
    if table.smoothed is not None:
        notes += safeguards.range_notes(table, state.cells["estimate"])
    elif Capability.ADDITIVE not in spec.capabilities:
        notes += safeguards.spread_notes(state.parameters["estimate"][0])
    elif Capability.AREA_LEVEL in spec.capabilities:  # whose sampling variances are taken as given
        notes += safeguards.pull_notes(table) + safeguards.collapse_notes(table, state.cells["mse"])
    wide &= ~np.isinf(state.cells["mse"])  # the method has said why
    outliers, remarks = find_outliers(spec, state)
    notes += safeguards.width_notes(table, wide) + remarks
    state = state._replace(details=state.details | outliers)
    for note in notes:
        warn(note)
    notes += quiet_notes(fitted)
    if table.exact.any() and table.smoothed is None:  # the model has already warned of these
        rows = table.rows(table.exact) == 1, table.rows(table.as_given.direct), table.keys
        notes.append(describe_exact(*rows))
    notes += *spec.notes, *(spec.related.notes if spec.related else ())  # and of these
    return replace(fitted, state=state._replace(notes=tuple(notes)))
