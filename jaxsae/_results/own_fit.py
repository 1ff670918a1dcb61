"""A fit by a researcher's own method. No formula gives its error, so the bootstrap does."""

from typing import Any

import jax
import numpy as np

from jaxsae._batch import Tally, effort_of, retried, run
from jaxsae._errors import InputError
from jaxsae._inference.bootstrap_draw import BootstrapDraw
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae._results.figures import Figures, estimate_columns, normal_interval
from jaxsae._results.fitted import FitOptions, Fitted, State, world_at
from jaxsae._results.nuts_fit import sampled_parameters
from jaxsae._results.specification import Specification
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import reported
from jaxsae.core._engines.engine import Engine
from jaxsae.core._targets import CELLS, Target


@compiled(static=1, once=True, loops=True)
def _solve(fallback: bool, procedure: Procedure, engine: Engine) -> tuple[Any, ...]:
    fit = procedure.refit(engine, None, jax.random.key(0), fallback=fallback)
    loglik = engine.log_likelihood(fit.theta, restricted=False)
    return fit, loglik, reported(engine.effects, fit.theta), engine.space.on_boundary(fit.theta)


def _bootstrapped(
    spec: Specification, options: FitOptions, procedure: Any, fit: Refit, target: Target
) -> tuple[Any, Tally]:
    world = world_at(spec.engine, procedure, fit, target)
    footprint, kernel = (
        world.sample.footprint,
        BootstrapDraw(frozenset({"parameters", "coefficients"})),
    )
    job = retried(kernel, world, footprint, options.seed, effort_of(options.draws, footprint))
    tally = run(job, options.draws, "Bootstrap")
    if tally.successes < 2:
        raise InputError(f"{options.method!r} fails on data drawn from its fit, so it has no MSE.")
    return world.unseen + tally.mean("excess"), tally


class OwnFitted(Fitted):
    @classmethod
    def solve(
        cls, spec: Specification, options: FitOptions, procedure: Any, progress: bool | None
    ) -> State:
        found = _solve(False, procedure, spec.engine)
        fit, loglik, values, bound = found if found[0].ok else _solve(True, procedure, spec.engine)
        if not np.isfinite(fit.theta).all():
            raise InputError(
                f"The objective of {options.method!r} is constant, or it or its slope is "
                "not finite. The root or log of a variance of zero is a common cause."
            )
        if (broken := ~np.isfinite(fit.estimate)).any():
            raise InputError(
                f"The predictor of {options.method!r} is not finite for "
                f"{spec.table.name_cells(broken)}."
            )
        spec.require_valid(fit.theta)
        mse, tally = _bootstrapped(spec, options, procedure, fit, CELLS)
        idle = (tally.mean_square("shift") <= (1e-9 * values) ** 2) & (
            tally.mean("on_boundary") == 0
        )
        if len(names := spec.parameter_labels[idle].intersection(sampled_parameters(spec))):
            raise InputError(
                f"The objective of {options.method!r} does not depend on {', '.join(names)}, so "
                "nothing estimates it. Add a term that does, such as -at.restricted_loglik."
            )
        notes = ["The fit did not converge. Do not rely on its results."] * (not fit.ok)
        if bound.any():
            notes.append(
                f"On the boundary of its range: {', '.join(spec.parameter_labels[bound])}."
            )
        if tally.failures:
            notes.append(
                f"{tally.failures:,} of the {tally.count:,} bootstrap refits behind the MSE "
                "failed, and are in no average."
            )
        se = tally.deviation("coefficients")
        return State(
            fit.theta,
            bool(fit.ok),
            float(loglik),
            estimate_columns(spec.engine.baseline + fit.estimate, mse, options.level),
            {"estimate": fit.coefficients, "se": se}
            | normal_interval(fit.coefficients, se, options.level),
            {"estimate": values, "se": tally.deviation("shift"), "on_boundary": bound},
            {},
            tuple(notes),
            {},
        )

    def figures(self, target: Target) -> Figures:
        mse = _bootstrapped(self.spec, self.options, self.procedure, self.refit, target)[0]
        return estimate_columns(target.of(self.state.cells["estimate"]), mse, self.options.level)

    def facts(self) -> dict[str, str]:
        draws, seed = self.options.draws, self.options.seed
        return {"Standard errors": f"parametric bootstrap, {draws:,} replicates, seed {seed}"}
