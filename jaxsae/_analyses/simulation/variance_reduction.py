"""What the true model knows exactly about each replicate, and so need not be left to chance."""

from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsae._analyses.simulation.trial import Reference, plain_reference
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.procedures import Procedure
from jaxsae._results.specification import Specification
from jaxsae._results.unit_specification import UnitSpecification
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import count_entries
from jaxsae.core._engines.engine import Engine
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._latent.linked import Linked
from jaxsae.core._linalg import diagonal, outer
from jaxsae.core._targets import Target

_ABSORBED = 1e-8  # of a parameter's information, if the coefficients leave it none


class Truth(IntEnum):
    """What holds of the true model and its effects."""

    NORMAL = 0
    TWO_MOMENTS = 1  # a normal model with other effects, of the same variance
    POSTERIOR = 2  # another model, whose posterior at the truth is exact


class Known(NamedTuple):
    """Of the target given one replicate's data, less the true mean."""

    best: Array  # the best predictor
    variance: Array  # of the truth around it
    blup: Any  # the same with estimated coefficients


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Knowledge:
    engine: Engine
    theta: Array
    target: Target
    errors: Any  # g1 and g1 + g2
    units: Array  # one over each score's standard deviation; zero for one that is of no use
    correlations: Array
    truth: Truth = field(metadata={"static": True})
    are_equivariant: tuple[bool, ...] = field(metadata={"static": True})  # for each arm
    size: int = field(metadata={"static": True})  # of theta without its padding

    def given(self, engine: Engine) -> tuple[Known, Array]:
        """Also the controls. `engine` is the true one with the replicate's data."""
        theta, target = self.theta, self.target
        scores = jnp.where(self.units > 0, self.units * jax.grad(engine.log_density)(theta), 0)
        if self.truth == Truth.POSTERIOR:
            best = target.of(engine.predict(theta))
            return Known(best, engine.known_error(theta, target), None), scores[: self.size]
        best, blup = (
            target.of(engine.predict(theta, it)) for it in (jnp.zeros(engine.width), None)
        )
        if self.truth == Truth.NORMAL:
            squares = (outer(scores) - self.correlations)[np.tril_indices(len(scores))]
            scores = jnp.append(scores, squares)
        return Known(best, self.errors[0], blup), scores

    def reference(
        self, known: Known, mean: Array, truth: Array, place: int, *, has_own_estimator: bool
    ) -> Reference:
        """The BLUP's error is independent of the residuals, which are all that the error and the
        MSE of an equivariant method depend on (Kackar and Harville)."""
        best, error = mean + known.best, self.errors[1]
        if self.truth == Truth.POSTERIOR:
            return Reference(best, best, known.variance, truth, None)
        blup, is_equivariant = mean + known.blup, self.are_equivariant[place]
        if self.truth == Truth.TWO_MOMENTS:
            paired = Reference(blup, truth, error - (blup - truth) ** 2, truth, None)
            return paired if is_equivariant else plain_reference(truth)
        by_data, by_residuals = (best, known.variance), (blup, error)
        centre, variance = by_residuals if is_equivariant else by_data
        middle, width = by_data if has_own_estimator else (centre, variance)
        return Reference(centre, centre, variance, middle, jnp.sqrt(width))


@compiled(static=0, once=True)
def _at_truth(engine: Engine, variances: Any, coefficients: Any, target: Target) -> tuple[Any, ...]:
    theta = engine.truth(variances, coefficients)
    if not engine.is_normal:
        known, size = engine.known_error(theta, target), count_entries(engine.effects)
        return theta, (known, known), _score_units(engine, theta, size), jnp.eye(len(theta))
    engine = cast(Gaussian, engine)
    g1 = engine.known_error(theta, target)
    restricted, full = lax.map(
        lambda it: engine.information(theta, restricted=it), jnp.array([1.0, 0.0])
    )
    usable = (diagonal(restricted) > _ABSORBED * diagonal(full)) & ~engine.has_exact_cell
    units = jnp.where(usable, lax.rsqrt(diagonal(restricted)), 0)
    errors = g1, g1 + engine.coefficient_error(theta, target)
    return theta, errors, units, jnp.where(outer(usable), restricted * outer(units), 0)


def _score_units(engine: Engine, theta: Array, size: int) -> Array:
    """Rough ones, from standard errors. At a variance of zero its score is left out."""
    spread = engine.space.scales.large * (theta[:size] > 0) * (jnp.arange(size) == 0)
    errors = jnp.sqrt(diagonal(engine.coefficients(theta)[1]))
    return jnp.nan_to_num(jnp.append(spread / jnp.sqrt(engine.observed.sum()), errors))


def _truth_of(model: Specification, *, normal_effects: bool) -> Truth | None:
    law = model.law
    if Capability.POSTERIOR not in model.capabilities:
        return None
    if law is None:
        return Truth.NORMAL if normal_effects else Truth.TWO_MOMENTS
    sizes = [law.sizes, law.population] if isinstance(law, Linked) and law.limits[1] == 1 else []
    is_exact = model.related is None and all(it is None or (it % 1 == 0).all() for it in sizes)
    return Truth.POSTERIOR if is_exact and normal_effects else None


def _design_of(spec: Specification) -> np.ndarray:
    rows = spec.table.covariates[spec.table.present]
    if not isinstance(spec, UnitSpecification):
        return rows
    return np.vstack([rows, spec.require_microdata("A study").design])


def _is_equivariant(true: Specification, fitted: Specification, procedure: Procedure) -> bool:
    """Whether a change in the true coefficients moves the estimates as much as the truth."""
    plain = {Capability.ADDITIVE, Capability.LIKELIHOOD}
    if not (procedure.is_equivariant and plain <= true.capabilities & fitted.capabilities):
        return False
    own, other = (_design_of(it) for it in (true, fitted))
    own = own / np.abs(own).max(0)
    missed = own - other @ np.linalg.lstsq(other, own, rcond=None)[0]
    return bool(np.abs(missed).max() < 1e-8)


def knowledge_of(
    model: Specification,
    truth: tuple[Any, Any],
    target: Target,
    fittings: list[tuple[Specification, Procedure]],
    *,
    normal_effects: bool,
) -> tuple[Knowledge | None, list[str]]:
    """With notes on what does not apply. `truth` is the variances and the coefficients."""
    if (kind := _truth_of(model, normal_effects=normal_effects)) is None:
        return None, [
            "reduce_variance= does nothing here: it has no exact posterior for survey weights, nor "
            "for a model that is not normal with related areas, fractional trials or other effects."
        ]
    engine: Any = model.engine
    if model.noisy:  # the noise is in the fitted covariates, not in the true ones
        engine = Gaussian(**{it.name: getattr(engine, it.name) for it in fields(Gaussian)})
    equivariant = tuple(_is_equivariant(model, *it) for it in fittings)
    theta, errors, units, correlations = _at_truth(engine, *truth, target)
    notes = {
        Truth.NORMAL: "With other covariates than the true ones, or a method of your own, it uses "
        "the exact g1 but not g2, and gains less." * (not all(equivariant)),
        Truth.TWO_MOMENTS: "With effects that are not normal, it uses only what holds for any "
        "distribution: the BLUP's MSE and the mean of the score. Coverage is simply counted.",
        Truth.POSTERIOR: "In a model that is not normal, it uses the posterior at the true "
        "parameters and the mean of the score. Coverage is simply counted.",
    }[kind]
    if not units.any():
        notes += " It has no score to use, as when an estimate has no sampling error."
    size = len(model.trimmed_theta(theta))
    knowledge = Knowledge(
        engine, theta, target, errors, units, correlations, kind, equivariant, size
    )
    return knowledge, [f"reduce_variance= applies in part. {notes.strip()}"] * bool(notes)
