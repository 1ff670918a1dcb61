"""How to spread the sample of a parallel run over the areas."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxsae._analyses.redesign.levels import Discontinuity
from jaxsae._analyses.simulation.scenarios import scenarios
from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._results.specification import Specification
from jaxsae._tables import name_labels, require_count
from jaxsae._tables.area_table import beside_keys
from jaxsae._tables.messages import is_number, require_level
from jaxsae._waiting import announced
from jaxsae.core import AreaData, Effects
from jaxsae.core._compile import compiled
from jaxsae.core._engines.choosing import build_engine
from jaxsae.core._engines.engine import Engine
from jaxsae.core._search.estimators import Estimator, choose_estimator
from jaxsae.core._search.rescue import lbfgs
from jaxsae.core._targets import Target

_BISECTIONS = 100


@dataclass(frozen=True, eq=False)
class ParallelRunPlan:
    """The result of `plan_parallel_run`.

    Attributes:
        areas: For each `allocation` ("optimal", "equal" and, given populations, "proportional")
            and area: `sample_size`, the anticipated `mse` and `se` of the discontinuity, `power`,
            and the discontinuity that is `detectable` with power 0.8.
        allocations: For each allocation: `sample_size` and `cost` in all, `mean_mse`, `mean_se`,
            `largest_se` and `mean_power`.
    """

    areas: pd.DataFrame = field(repr=False)
    allocations: pd.DataFrame


class _Budgeted(NamedTuple):
    data: AreaData  # the alternative survey's cell is marked by `is_alternative`
    theta: Any
    weights: Any
    is_alternative: Any
    unit_variance: Any
    population: Any
    added_variance: Any
    cost: Any
    lowest: Any
    highest: Any
    budget: Any
    relations: Any


def _engine(effects: Effects, design: _Budgeted, sizes: Array) -> Engine:
    psi = design.unit_variance * (1 / sizes - 1 / design.population)
    sampling = jnp.where(design.is_alternative[None], psi[:, None], design.data.sampling)
    data = design.data._replace(sampling=sampling)
    return build_engine(effects, data, None, None, None, design.relations)


def _anticipated(effects: Effects, estimator: Estimator, design: _Budgeted, sizes: Array) -> Array:
    """g1 + g2 + g3 at the assumed parameters."""
    engine = _engine(effects, design, sizes)
    error = engine.parameter_error(estimator, design.theta)
    parts = engine.second_order(design.theta, error, Target(design.weights))
    return (parts.g1 + parts.g2 + parts.g3)[:, 0] + design.added_variance


def _spend(design: _Budgeted, scores: Array) -> Array:
    """Sizes within their bounds that rise with `scores` and cost exactly the budget."""

    def sizes(level: Array) -> Array:
        return design.lowest + (design.highest - design.lowest) * jax.nn.sigmoid(scores + level)

    def excess(level: Array) -> Array:
        return design.cost @ sizes(level) - design.budget

    def halve(_: int, ends: Array) -> Array:
        return ends.at[(excess(ends.mean()) > 0).astype(int)].set(ends.mean())

    reach = jnp.abs(scores).max() + 40
    level = lax.stop_gradient(
        lax.fori_loop(0, _BISECTIONS, halve, jnp.array([-reach, reach])).mean()
    )
    # One Newton step changes nothing, but gives the level its derivative.
    value, slope = jax.jvp(excess, (level,), (1.0,))
    return sizes(level - (value - lax.stop_gradient(value)) / lax.stop_gradient(slope + 1e-300))


@compiled(static=2, once=True, loops=True)
def _optimise(effects: Effects, estimator: Estimator, design: _Budgeted, unit: Array) -> Array:
    def total(scores: Array) -> Array:
        sizes = _spend(design, scores)
        if design.relations is None:
            return _anticipated(effects, estimator, design, sizes).sum() / unit
        # The gradient of related areas' g3 takes minutes to compile, and hardly moves the sizes.
        engine, at = _engine(effects, design, sizes), (design.theta, Target(design.weights))
        return (engine.known_error(*at) + engine.coefficient_error(*at)).sum() / unit

    return _spend(design, lbfgs(total, jnp.zeros(len(design.cost)))[0])


_evaluate = compiled(static=2, once=True, loops=True)(_anticipated)


def _in_proportion(design: _Budgeted, shares: np.ndarray) -> np.ndarray:
    low, high = 0.0, (design.highest / shares).max()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        fits = (
            design.cost @ np.clip(middle * shares, design.lowest, design.highest) <= design.budget
        )
        low, high = (middle, high) if fits else (low, middle)
    return np.clip(low * shares, design.lowest, design.highest)


def _whole(design: _Budgeted, sizes: np.ndarray) -> np.ndarray:
    """Round down, then spend what is left on the largest remainders."""
    whole = np.floor(sizes + 1e-9)
    while True:
        room = (whole < design.highest) & (
            design.cost <= design.budget * (1 + 1e-12) - design.cost @ whole
        )
        if not room.any():
            return whole
        whole[np.where(room, sizes - whole, -np.inf).argmax()] += 1


def _contrast(model: Specification, alternative: Any) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the discontinuity, and which cell is the alternative survey's."""
    table = model.table
    model.require(Capability.LIKELIHOOD, "Planning")
    model.require(Capability.NORMAL, "Planning")
    if table.direct.shape[1] > (1 if table.outcomes is None else 2) or table.sampling.ndim == 3:
        raise InputError("Planning needs a Fay-Herriot model, or a bivariate one of two surveys.")
    if table.transform is not None:
        raise InputError("Planning needs a model without transform=.")
    if not table.present.all():
        raise InputError(
            f"Area {name_labels(table.areas[table.present.min(1) == 0])} lacks a usable row."
        )
    if table.outcomes is None:
        return np.ones((1, 1)), np.ones(1, bool)
    if alternative not in table.outcomes:
        raise InputError(f"alternative= must name the new survey: {name_labels(table.outcomes)}.")
    chosen = np.asarray(table.outcomes == alternative)
    return np.where(chosen, -1.0, 1.0)[None], chosen


@announced("Planning the parallel run")
def plan_parallel_run(
    model: Any,
    *,
    unit_variance: Any,
    budget: float,
    discontinuity: Any,
    parameters: Any = None,
    alternative: Any = "alternative",
    regular_se: Any = None,
    population: Any = None,
    cost: Any = 1.0,
    minimum: int = 2,
    alpha: float = 0.05,
) -> ParallelRunPlan:
    """Allocate the alternative survey's sample so that the mean anticipated MSE is least.

    Arguments that vary by area take a number, a column of the model's table, or a dict by area.

    Args:
        model: A bivariate model or fit of the two surveys, or a bivariate `discontinuity`. Or a
            Fay-Herriot model or fit of the alternative survey on covariates without error.
        unit_variance: The variance between respondents of the alternative survey, by area.
        budget: The most that may be spent; with the default cost, the total sample size.
        discontinuity: The size of the break that the power is about, by area.
        parameters: Assumed variance parameters, as for `simulate`. A fit has its own.
        alternative: The outcome of a bivariate model that is the alternative survey.
        regular_se: With a Fay-Herriot model, the regular survey's standard error, by area.
        population: The population size, by area. It caps the sample and corrects its variance.
        cost: The cost of a respondent, by area.
        minimum: The smallest sample that an area may get.
        alpha: The size of the two-sided test.

    Returns:
        The sample sizes of each allocation, with their anticipated errors and power.

    Raises:
        InputError: If the budget does not cover the minimum, or the model is of another kind.

    Source:
        The models are those of van den Brakel and Boonstra (2018).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> options = {"unit_variance": 4, "budget": 5000, "regular_se": 0.05}
        >>> plan = jaxsae.plan_parallel_run(fit, discontinuity=0.3, **options)
        >>> plan.allocations["mean_se"].round(3).to_dict()
        {'optimal': 0.156, 'equal': 0.156}
    """
    if isinstance(model, Discontinuity) and model.route != "bivariate":
        raise InputError('Planning needs both surveys in the model: use route="bivariate".')
    source = model.fit if isinstance(model, Discontinuity) else model
    scenario, *more = scenarios(source, None, parameters, None, "normal")
    if more:
        raise InputError("Planning takes one model and one value for each parameter.")
    model, table = scenario.model, scenario.model.table
    weights, chosen = _contrast(model, alternative)
    if table.outcomes is not None and regular_se is not None:
        raise InputError("A bivariate model holds the regular survey's errors: omit regular_se=.")

    def by_area(values: Any, name: str, least: float | None = np.finfo(float).tiny) -> np.ndarray:
        return table.cell_values(values, f"{name}=", least=least)[:, chosen.argmax()]

    sizes = (
        np.full(len(table.areas), np.inf)
        if population is None
        else by_area(population, "population")
    )
    costs = by_area(cost, "cost")
    lowest = np.minimum(require_count("minimum", minimum, 1), np.ceil(sizes))
    if not is_number(budget) or not costs @ lowest <= budget < np.inf:
        raise InputError(
            f"budget must be at least {costs @ lowest:g}, which the minimum sizes cost."
        )
    highest = np.clip(
        np.floor(sizes), lowest, lowest + np.ceil((budget - costs @ lowest) / costs) + 1
    )
    observed = np.where(chosen | ~np.isnan(table.direct), np.nan_to_num(table.direct), np.nan)
    design = _Budgeted(
        data=AreaData(observed, table.covariates, table.sampling, model.times),
        theta=scenario.theta,
        weights=weights,
        is_alternative=chosen,
        unit_variance=by_area(unit_variance, "unit_variance"),
        population=np.maximum(sizes, lowest),
        added_variance=by_area(0 if regular_se is None else regular_se, "regular_se", 0) ** 2,
        cost=costs,
        lowest=lowest,
        highest=highest,
        budget=float(budget),
        relations=model.related and model.related.arrays(len(costs), exact=True),
    )
    shares = {"equal": np.ones(len(costs))} | (
        {} if population is None else {"proportional": sizes}
    )
    found = _allocations(model, design, shares)
    return _tabulate(
        table.areas, found, costs, by_area(discontinuity, "discontinuity", None), alpha
    )


def _allocations(
    model: Specification, design: _Budgeted, shares: dict[str, np.ndarray]
) -> dict[str, tuple[np.ndarray, ...]]:
    static = (
        model.effects,
        choose_estimator(
            model.default_method, None, fay_herriot=Capability.ONE_VARIANCE in model.capabilities
        ),
    )

    def assess(sizes: np.ndarray) -> tuple[np.ndarray, ...]:
        whole = _whole(design, sizes)
        return whole, np.asarray(_evaluate(*static, design, whole))

    found = {name: assess(_in_proportion(design, it)) for name, it in shares.items()}
    optimal = assess(np.asarray(_optimise(*static, design, found["equal"][1].mean() / 100)))
    # Rounding can cost more than optimising gained, when a simple allocation is nearly best.
    return {"optimal": min(optimal, *found.values(), key=lambda it: it[1].mean())} | found


def _tabulate(
    areas: pd.Index,
    found: dict[str, tuple[np.ndarray, ...]],
    costs: np.ndarray,
    breaks: np.ndarray,
    alpha: float,
) -> ParallelRunPlan:
    from scipy.special import ndtr

    critical = NormalDist().inv_cdf(1 - require_level(alpha, "alpha") / 2)
    tables, totals = [], {}
    for name, (sizes, mse) in found.items():
        se = np.sqrt(np.maximum(mse, np.finfo(float).tiny))
        power = ndtr(breaks / se - critical) + ndtr(-breaks / se - critical)
        columns = {"allocation": name, "sample_size": sizes.astype(int), "mse": mse, "se": se}
        columns |= {"power": power, "detectable": (critical + NormalDist().inv_cdf(0.8)) * se}
        tables.append(beside_keys(areas.to_frame(index=False), columns))
        totals[name] = [
            int(sizes.sum()),
            costs @ sizes,
            mse.mean(),
            se.mean(),
            se.max(),
            power.mean(),
        ]
    names = ["sample_size", "cost", "mean_mse", "mean_se", "largest_se", "mean_power"]
    allocations = pd.DataFrame.from_dict(totals, "index", columns=names).rename_axis("allocation")
    return ParallelRunPlan(pd.concat(tables, ignore_index=True), allocations)
