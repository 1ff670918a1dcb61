"""A posterior sampled by NUTS, and the diagnostics of its chains."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._batch import effort_of
from jaxsae._errors import InputError
from jaxsae._inference.mixture import Support
from jaxsae._inference.nuts import Settings, sample
from jaxsae._results.criteria import array_stats
from jaxsae._results.figures import Figures
from jaxsae._results.fitted import FitOptions, State
from jaxsae._results.posterior_fit import PosteriorFitted, reported_draws, summarised
from jaxsae._results.specification import Specification
from jaxsae.core._compile import compiled
from jaxsae.core._effects.effects import count_entries, kinds_of
from jaxsae.core._engines.engine import Engine

_GOOD_R_HAT, _TOLERABLE_R_HAT = 1.01, 1.05
_GOOD_SAMPLE_SIZE = 400
# The tables average exact conditional normals, which vary little, so spaced draws are enough.
_MIXTURE_SIZES = 500, 2000
_MIXTURE_NUMBERS = 4_000_000


@compiled(static=0, once=True)
def _mirror_images(engine: Engine, theta: Any) -> Any:
    return engine.mirror_images(theta) & (theta > 0)


def sampled_parameters(spec: Specification) -> pd.Index:
    fixed = [name for name, kind in kinds_of(spec.effects).items() if not kind.size]
    return spec.parameter_labels.drop(fixed)


class NutsFitted(PosteriorFitted):
    @classmethod
    def solve(
        cls, spec: Specification, options: FitOptions, procedure: Any, progress: bool | None
    ) -> State:
        prior = procedure.prior
        if prior.flat and not prior.overrides and spec.spare <= 4:
            raise InputError(
                "With so few areas and a flat prior, sigma2_v has no posterior mean for a sampler "
                'to estimate. Use method="hb", or a proper prior through prior_scale=.'
            )
        iterations = options.chains * (options.warmup + options.draws)
        shared = effort_of(1, iterations * spec.footprint).is_shared
        chains = sample(
            prior, (spec if shared else spec.unpadded).engine, _settings(options), progress
        )
        chains = chains._replace(thetas=spec.trimmed_theta(chains.thetas))
        state = summarised(
            spec, _spaced_draws(chains.thetas, spec.table.direct.size), options.level
        )
        parameters = _describe(reported_draws(spec.effects, chains.thetas), options.level)
        sampled = pd.DataFrame(parameters, spec.parameter_labels).loc[sampled_parameters(spec)]
        signs = spec.sign_notes(_mirror_images(spec.engine, spec.padded_theta(state.theta)))
        if (drawn := chains.thetas[..., count_entries(spec.effects) :]).size:
            state = state._replace(coefficients=_describe(drawn, options.level))
            sampled = pd.concat([sampled, pd.DataFrame(state.coefficients, spec.table.terms)])
        return state._replace(
            converged=bool((sampled["r_hat"] <= _TOLERABLE_R_HAT).all()),
            parameters=parameters,
            details=state.details | {"chains": chains.thetas, "diverging": chains.diverging},
            notes=(*_notes(sampled, chains.diverging), *signs),
        )

    @property
    def theta_draws(self) -> np.ndarray:
        return self.state.details["chains"]

    @property
    def sample_stats(self) -> Figures:
        return {"diverging": self.state.details["diverging"]}

    def facts(self) -> dict[str, str]:
        chains, draws, warmup, *_, seed = _settings(self.options)
        return {
            "Chains": f"{chains} of {draws:,} draws, after {warmup:,} of warm-up",
            "Seed": str(seed),
            "Divergences": str(self.state.details["diverging"].sum()),
            "Converged": "yes" if self.state.converged else "NO",
        }


def _settings(options: FitOptions) -> Settings:
    return Settings(*(getattr(options, name) for name in Settings._fields))


def _spaced_draws(chains: np.ndarray, cells: int) -> Support:
    thetas = chains.reshape(-1, chains.shape[-1])
    count = min(len(thetas), np.clip(_MIXTURE_NUMBERS // cells // 100 * 100, *_MIXTURE_SIZES))
    return Support(thetas[np.arange(count) * len(thetas) // count], np.full(count, 1 / count))


def _notes(sampled: pd.DataFrame, diverging: np.ndarray) -> list[str]:
    notes = []
    if len(poor := sampled["r_hat"][~(sampled["r_hat"] <= _GOOD_R_HAT)]):
        listed = ", ".join(f"{value:.3f} for {name}" for name, value in poor.items())
        notes.append(f"The chains have not mixed: R-hat is {listed}. Raise draws= and warmup=.")
    sizes = sampled[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(few := sizes[~(sizes >= _GOOD_SAMPLE_SIZE)]):
        listed = ", ".join(f"{value:.0f} for {name}" for name, value in few.items())
        notes.append(f"The effective sample size is only {listed}. Raise draws=.")
    if diverging.any():
        notes.append(
            f"{diverging.sum()} of {diverging.size:,} transitions diverged, so part of the "
            "posterior may be missed. Raise target_accept= towards 1."
        )
    return notes


def _describe(values: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Of (chains, draws, parameters). A parameter that never moves has no diagnostics."""
    lower, upper = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=(0, 1))
    by_parameter = np.moveaxis(values, -1, 0)
    if len(values) == 1:  # R-hat needs two chains, so it compares this one's halves.
        by_parameter = by_parameter[..., : values.shape[1] // 2 * 2].reshape(len(lower), 2, -1)
    stats = array_stats()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        diagnostics = {
            "r_hat": stats.rhat(by_parameter),
            "ess_bulk": stats.ess(by_parameter, method="bulk"),
            "ess_tail": stats.ess(by_parameter, method="tail", prob=(0.05, 0.95)),
        }
    moments = {"estimate": values.mean((0, 1)), "se": values.std((0, 1), ddof=1)}
    return moments | {"lower": lower, "upper": upper} | diagnostics
