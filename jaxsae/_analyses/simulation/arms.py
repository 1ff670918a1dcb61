"""The arms of a study: which method is applied to which fitted model, and what is computed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsae._analyses.simulation.trial import Arm, Setting
from jaxsae._analyses.uncertainty.mse_estimators import Plan, make_plans
from jaxsae._errors import InputError
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae._inference.refits import Sample
from jaxsae._results.methods import applies, name_of, procedure_of, read_prior_scale
from jaxsae._results.specification import Specification
from jaxsae._tables.messages import as_list
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import reported
from jaxsae.core._engines.engine import Engine
from jaxsae.core._search.starts import Hint
from jaxsae.core._targets import Target


class Fitting(NamedTuple):
    """An `Arm` as Python sees it. `labels` are its `model`, if there are several, and `method`."""

    labels: dict[str, Any]
    model: int
    procedure: Procedure
    plan: Plan


class Prepared(NamedTuple):
    """A scenario that is ready to run."""

    setting: Setting
    arms: tuple[Arm, ...]
    direct_variance: np.ndarray | None  # if it is known
    notes: list[str]
    truth: np.ndarray | None = None  # if it is fixed


def read_methods(grid: Sequence[Any], methods: Any, *, has_fitted: bool) -> list[Any] | None:
    """None leaves each of several fitted models its default."""
    if methods is None and len(grid[0].fitted) > 1:
        return None
    if methods is None:
        defaults = [next(iter(it.fitted.values())).default_method for it in grid]
        own = {
            (it.fit.options.own or it.fit.options.method) if it.fit else default
            for it, default in zip(grid, defaults, strict=True)
        }
        methods = own.pop() if len(own) == 1 and not has_fitted else defaults[0]
    found: dict[Any, Any] = {}
    for method in as_list(methods):
        if found.setdefault(str(name_of(method)), method) != method:
            raise InputError(f"Two methods are named {name_of(method)!r}. Give each its own name=.")
    return list(found.values())


def _chosen(scenario: Any, methods: list[Any] | None) -> list[tuple[Any, Any]]:
    """Pairs of a fitted model's label and a method. Each that fits nothing stays, to be refused."""
    fitted = scenario.fitted
    if methods is None:
        return [(label, spec.default_method) for label, spec in fitted.items()]
    return [
        (label, method)
        for label, spec in fitted.items()
        for method in methods
        if applies(spec, method)
        or not any(applies(spec, it) for it in methods)
        or not any(applies(it, method) for it in fitted.values())
    ]


def _procedure(fit: Any, spec: Specification, method: Any, prior_scale: float | None) -> Procedure:
    """A fit's own method keeps its prior and its form of the information."""
    if fit and fit.options.method == method and spec.table is fit.table and prior_scale is None:
        return fit.procedure
    return procedure_of(spec, method, prior_scale)


def _planned(scenario: Any, label: Any, procedure: Procedure, plan: Plan) -> tuple[Procedure, Plan]:
    """An indicator has its own bootstrap in place of the estimators that were named."""
    if label not in getattr(scenario, "predictors", ()):
        return procedure, plan
    intervals = {"normal" if it == "normal" else "reported": None for it in plan.intervals}
    return procedure, replace(plan, mse=(("bootstrap", None),), intervals=tuple(intervals))


def fittings_of(
    grid: Sequence[Any], methods: list[Any] | None, prior_scale: Any, *planned: Any
) -> list[list[Fitting]]:
    """For each scenario. `planned` is the arguments of `make_plans`."""
    prior_scale = read_prior_scale(prior_scale, methods or [])
    chosen = [[(it, *pair) for pair in _chosen(it, methods)] for it in grid]
    pairs = [
        (it.fitted[label], _procedure(it.fit, it.fitted[label], method, prior_scale))
        for row in chosen
        for it, label, method in row
    ]
    rest = zip((procedure for _, procedure in pairs), make_plans(pairs, *planned), strict=True)
    return [
        [
            Fitting(
                ({} if label is None else {"model": label}) | {"method": name_of(method)},
                list(it.fitted).index(label),
                *_planned(it, label, *next(rest)),
            )
            for it, label, method in row
        ]
        for row in chosen
    ]


@compiled(static=0, once=True)
def starting_point(engine: Engine, theta: Any) -> tuple[Any, Any]:
    """A hint for refits, and typical values of the reported parameters."""
    starts = engine.space.starts
    if theta is None:
        theta = engine.space.theta(starts[len(starts) // 2 if starts.shape[1] == 1 else 0])
    return engine.hint(theta), reported(engine.effects, theta)


def first_sample(
    fitting: Fitting, spec: Specification, engine: Engine, hint: Hint, target: Target
) -> Sample:
    procedure = fitting.procedure.as_data() if spec.is_padded else fitting.procedure
    return Sample(engine, procedure, hint, target, Refit(np.True_, hint.theta, None, None))
