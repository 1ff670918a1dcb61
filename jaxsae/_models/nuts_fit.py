"""A posterior sampled by NUTS, and the diagnostics of its chains."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxsae._bayes.mixture import Support
from jaxsae._bayes.nuts import Settings, sample
from jaxsae._bayes.priors import Prior
from jaxsae._errors import InputError
from jaxsae._models.bayes_fit import BayesFit
from jaxsae._models.criteria import array_stats
from jaxsae._models.procedures import ShortChain
from jaxsae.core._compile import compiled
from jaxsae.core._identification import mirror_images

if TYPE_CHECKING:
    from jaxsae._models.model import Model

_GOOD_R_HAT, _TOLERABLE_R_HAT = 1.01, 1.05
_GOOD_SAMPLE_SIZE = 400
# The tables average exact conditional normals, which vary little, so spaced draws are enough.
_MIXTURE_SIZES = 500, 2000
_MIXTURE_NUMBERS = 4_000_000

_mirror_images = compiled(static=0, once=True)(mirror_images)


class NutsFit(BayesFit):
    """A sampled posterior. See `BayesFit`.

    Attributes:
        divergences: How many transitions after warm-up diverged.
        variance_parameters: Also has `r_hat`, `ess_bulk` and `ess_tail`.
    """

    def __init__(
        self, model: "Model", prior: Prior, level: float, settings: Settings, progress: bool | None
    ) -> None:
        spare = model._observations - len(model._table.terms)
        if prior.flat and not prior.overrides and spare <= 4:
            raise InputError(
                "With so few areas and a flat prior, sigma2_v has no posterior mean for a sampler "
                'to estimate. Use method="hb", or a proper prior through prior_scale=.'
            )
        self._procedure = ShortChain(prior)
        self._settings = settings
        self._chains = sample(prior, model._problem, settings, progress)
        super().__init__(model, "nuts", level, settings.seed, self._spaced_draws(model))
        self.divergences = int(self._chains.diverging.sum())
        self.variance_parameters = model._parameter_table(_describe(self._parameter_draws, level))
        fixed = [not kind._size for kind in model._effects.parameters.values()]
        names = np.array(list(model._effects.parameters))[fixed]
        self._sampled = self.variance_parameters.drop(names)
        self.converged = bool((self._sampled["r_hat"] <= _TOLERABLE_R_HAT).all())
        either_sign = np.asarray(_mirror_images(model._problem, self._theta)) & (self._theta > 0)
        self._announce(self._notes() + model._sign_notes(either_sign))

    def _spaced_draws(self, model: "Model") -> Support:
        thetas = self._chains.thetas.reshape(-1, self._chains.thetas.shape[-1])
        wanted = np.clip(_MIXTURE_NUMBERS // model._table.direct.size // 100 * 100, *_MIXTURE_SIZES)
        count = min(len(thetas), wanted)
        return Support(thetas[np.arange(count) * len(thetas) // count], np.full(count, 1 / count))

    @property
    def _theta_draws(self) -> np.ndarray:
        return self._chains.thetas

    def _sample_stats(self) -> dict[str, np.ndarray]:
        return {"diverging": self._chains.diverging}

    def _notes(self) -> list[str]:
        sampled, notes = self._sampled, []
        if len(poor := sampled["r_hat"][~(sampled["r_hat"] <= _GOOD_R_HAT)]):
            listed = ", ".join(f"{value:.3f} for {name}" for name, value in poor.items())
            notes.append(f"The chains have not mixed: R-hat is {listed}. Raise draws= and warmup=.")
        sizes = sampled[["ess_bulk", "ess_tail"]].min(axis=1)
        if len(few := sizes[~(sizes >= _GOOD_SAMPLE_SIZE)]):
            listed = ", ".join(f"{value:.0f} for {name}" for name, value in few.items())
            notes.append(f"The effective sample size is only {listed}. Raise draws=.")
        if self.divergences:
            notes.append(
                f"{self.divergences} of {self._chains.diverging.size:,} transitions diverged, so "
                "part of the posterior may be missed. Raise target_accept= towards 1."
            )
        return notes

    def _facts(self) -> dict[str, str]:
        chains, draws, warmup = self._settings[:3]
        return {
            "Chains": f"{chains} of {draws:,} draws, after {warmup:,} of warm-up",
            "Seed": str(self._seed),
            "Divergences": str(self.divergences),
            "Converged": "yes" if self.converged else "NO",
        }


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
