"""Models of counts, and of any likelihood behind a link."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack, overload

import jax
import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._models.model import FitKeywords, Model
from jaxsae._models.relating import read_related
from jaxsae._results.bayes_fits import BayesFit, NutsFit
from jaxsae._results.fits import Fit, LikelihoodFit
from jaxsae._results.specification import Specification
from jaxsae._tables import AreaTable, build_table, name_rows, require_choice
from jaxsae._tables.columns import Columns
from jaxsae._tables.count_columns import rates_of, read_population, read_sizes_of, separated
from jaxsae._tables.messages import Floats, Mask
from jaxsae.core import fay_herriot
from jaxsae.core._effects.related_effects import Spatial
from jaxsae.core._latent.families import LINKS, BinomialFamily, Family, OwnFamily, PoissonFamily
from jaxsae.core._latent.linked import Linked

Likelihood = Callable[[Any, Any], Any]


class _LinkedSpec(Specification):
    family: Family
    default_method, selection_method, prior_scale = "ml", "hb", 1.0

    def set_up(self, sizes: np.ndarray, population: np.ndarray | None) -> None:
        self.effects, self.law = fay_herriot(), Linked(self.family, sizes, population)
        table, top = self.table, self.family.link.top
        sampled = ~np.isnan(table.direct)
        direct = table.direct[sampled]
        if not ((direct > 0) & (direct < top)).any():
            raise InputError(
                f"Every direct estimate is 0{'' if np.isinf(top) else ' or 1'}, so the data cannot "
                "say how much the areas differ. Sum the units or periods of each area into one row."
            )
        apart = np.zeros_like(sampled)
        apart[sampled] = separated(direct, table.covariates[sampled], top)
        if apart.any():
            raise InputError(
                f"The estimates of {table.name_cells(apart)} are at an end of their range, and the "
                "covariates set them apart from all others, so a coefficient would be infinite. "
                "Merge that level with another, drop the covariate, or use region= for a factor."
            )

    def facts(self) -> dict[str, str]:
        finite = self.structure["population"] is not None
        estimate = "the share in each area's population" if finite else "each area's expected value"
        return super().facts() | {"Link": self.family.link_name, "Estimates": estimate}

    def parameter_notes(self, parameters: Mapping[str, np.ndarray]) -> list[str]:
        return self.zero_variance_notes(parameters, "hb")


class _BinomialSpec(_LinkedSpec):
    kind, title, family = "Binomial", "Binomial model", BinomialFamily()


class _PoissonSpec(_LinkedSpec):
    kind, title, family = "Poisson", "Poisson model", PoissonFamily()


class _GeneralisedSpec(_LinkedSpec):
    kind, title = "GeneralisedModel", "Generalised model"

    def set_up(  # type: ignore[override]
        self,
        sizes: np.ndarray,
        population: None,
        link: str,
        densities: np.ndarray,
        likelihood: Likelihood | None = None,
    ) -> None:
        if likelihood is None:
            raise InputError("A saved fit holds no code. Give its function again as likelihood=.")
        self.family, sampled = OwnFamily(link, likelihood), ~np.isnan(self.table.direct[:, 0])
        found = _checked_densities(self.family, self.table.direct[sampled, 0], sizes[sampled])
        if not np.allclose(np.sort(found), densities):
            raise InputError("likelihood= is not the function that this model was fitted with.")
        super().set_up(sizes, population)

    def saved_structure(self, theta: np.ndarray, *, microdata: bool = False) -> dict[str, Any]:
        return {name: it for name, it in self.structure.items() if name != "likelihood"}


def _checked_densities(family: OwnFamily, direct: Floats, sizes: Floats) -> Floats:
    """Of the direct estimates, at one mean inside the range."""
    inside = direct[(direct > 0) & (direct < family.link.top)]
    means = np.full(len(direct), np.median(inside) if len(inside) else 0.5)

    def described(means: Any, sizes: Any, direct: Any) -> tuple[Any, ...]:
        found = family.distribution(means, sizes)
        return found.mean, found.variance, found.log_prob(direct)

    try:
        with jax.enable_x64(True):  # compiled, so that NumPyro refuses no value by itself
            found = jax.jit(described)(means, sizes, direct)
    except (AttributeError, NotImplementedError, TypeError) as error:
        raise InputError(
            "likelihood= must be a function of (mean, size) that returns a NumPyro distribution "
            f"with a mean and a variance ({error!r})."
        ) from error
    mean, variance, densities = map(np.asarray, found)
    if np.shape(mean) != means.shape or not np.allclose(mean, means, rtol=1e-6, atol=0):
        raise InputError("likelihood= must return a distribution whose mean is its first argument.")
    return np.where(variance > 0, densities, np.nan)


class _LinkedModel(Model):
    @overload  # type: ignore[override]
    def fit(self, method: Literal["nuts"], **options: Unpack[FitKeywords]) -> NutsFit: ...  # type: ignore[overload-overlap]
    @overload
    def fit(self, method: Literal["hb"], **options: Unpack[FitKeywords]) -> BayesFit: ...  # type: ignore[overload-overlap]
    @overload
    def fit(self, method: str = "ml", **options: Unpack[FitKeywords]) -> LikelihoodFit: ...
    def fit(self, method: str = "ml", **options: Unpack[FitKeywords]) -> Fit:
        """Estimate the parameters, predict every row and say how wrong each prediction may be.

        Args:
            method: "ml", by quadrature or for related areas by Laplace's approximation; "hb", a
                posterior without random draws, for independent areas; or "nuts".
            **options: As for `Model.fit`. The prior of the effects' standard deviation is a
                half-Cauchy, whose `prior_scale` is 1 by default.
        """
        return super().fit(method, **options)


class _Counting:
    """Turns the response into direct estimates, and keeps the bases by row."""

    def __init__(self, family: Family, option: str, given: Any, population: Any = None) -> None:
        self.family, self.option, self.given, self.named = family, option, given, population

    def __call__(
        self, counts: Floats, columns: Columns, usable: Mask, keys: pd.DataFrame
    ) -> tuple[Floats, Floats]:
        self.sizes = sizes = read_sizes_of(columns, self.given, self.option, keys)
        rates = rates_of(counts, sizes, self.option, self.family.link.top, usable, keys)
        sampled = usable & ~np.isnan(rates)
        self.population = read_population(columns, self.named, sizes, sampled, usable, keys)
        outside = 1 if self.population is None else 1 - sizes / self.population
        with np.errstate(invalid="ignore", divide="ignore"):  # in rows that are left out
            return rates, np.sqrt(self.family.variance(rates, sizes) * outside)  # type: ignore[arg-type]

    def structure(self, table: AreaTable) -> dict[str, Any]:
        sizes, population = (
            None if it is None else table.cells(np.nan_to_num(it))[:, 0]
            for it in (self.sizes, self.population)
        )
        return {"sizes": sizes, "population": population}


class _Measuring(_Counting):
    """The response is the direct estimate itself."""

    family: OwnFamily

    def __call__(
        self, direct: Floats, columns: Columns, usable: Mask, keys: pd.DataFrame
    ) -> tuple[Floats, Floats]:
        self.sizes, self.population = read_sizes_of(columns, self.given, "size", keys), None
        sampled, top = usable & ~np.isnan(direct), self.family.link.top
        if (lacking := sampled & ~(self.sizes > 0)).any():
            raise InputError(f"size= is missing or zero in {name_rows(keys, lacking)}.")
        densities, errors = np.zeros(len(direct)), np.full(len(direct), np.nan)
        densities[sampled] = _checked_densities(self.family, direct[sampled], self.sizes[sampled])
        if (bad := sampled & ~(np.isfinite(densities) & (direct >= 0) & (direct <= top))).any():
            raise InputError(
                f"The likelihood has no finite density or variance for {name_rows(keys, bad)}, as "
                "a beta has none for a rate of 0. Use another, or make those estimates missing."
            )
        with jax.enable_x64(True):
            variances = jax.jit(self.family.variance)(direct[sampled], self.sizes[sampled])
        errors[sampled] = np.sqrt(np.nan_to_num(np.asarray(variances)))
        self.densities = np.sort(densities[sampled])
        return direct, errors


class Binomial(_LinkedModel):
    """Counts of cases among trials, with normal effects on the logit scale. It estimates p_i.

        y_i ~ Binomial(n_i, p_i),   logit p_i = x_i'b + v_i,   v_i ~ N(0, sigma2_v)

    Args:
        formula: Such as "poor ~ x", with the count on the left. It may be fractional.
        table: A row for each area. An area without a count, or with no trials, is predicted.
        area: The column that names the area.
        trials: The column of sample sizes; under a complex design, the effective ones.
        population_size: The column of population sizes, to estimate the share of cases in each
            finite population rather than p_i.
        missing_covariates: As for `FayHerriot`.
        neighbours: As for `FayHerriot`.
        spatial: As for `FayHerriot`.
        region: As for `FayHerriot`.

    Raises:
        InputError: If a count is negative or above its trials, or a factor level has no cases.

    Source:
        The manual of R's lme4, under glmer.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> table = pd.DataFrame({"area": range(30), "n": 40})
        >>> table["poor"] = rng.binomial(40, rng.beta(2, 10, 30))
        >>> fit = jaxsae.Binomial("poor ~ 1", table, area="area", trials="n").fit()
        >>> fit.variance_parameters["estimate"].round(2).to_dict()
        {'sigma2_v': 0.66}
    """

    _kind = _BinomialSpec

    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        trials: str | float,
        population_size: str | float | None = None,
        missing_covariates: str = "error",
        neighbours: Any = None,
        spatial: str | Spatial | None = None,
        region: str | None = None,
    ) -> None:
        counting = _Counting(_BinomialSpec.family, "trials", trials, population_size)
        arrays = build_table(
            formula, table, area=area, missing_covariates=missing_covariates, measure=counting
        )
        related = read_related(arrays, neighbours, spatial, region)
        super().__init__(arrays, related=related, **counting.structure(arrays))


class Poisson(_LinkedModel):
    """Counts of events, with normal effects on the log scale. It estimates the rate r_i.

        y_i ~ Poisson(E_i r_i),   log r_i = x_i'b + v_i,   v_i ~ N(0, sigma2_v)

    Args:
        formula: Such as "cases ~ x", with the count on the left. It may be fractional.
        table: A row for each area. An area without a count is predicted.
        area: The column that names the area.
        exposure: The column of E: person-years, or expected counts for a relative risk.
        missing_covariates: As for `FayHerriot`.
        neighbours: As for `FayHerriot`.
        spatial: As for `FayHerriot`.
        region: As for `FayHerriot`.

    Raises:
        InputError: If a count or an exposure is negative, or a factor level has no cases.

    Source:
        The manual of R's lme4, under glmer.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> table = pd.DataFrame({"area": range(30), "n": 40})
        >>> table["cases"] = rng.poisson(rng.gamma(3, 2, 30))
        >>> fit = jaxsae.Poisson("cases ~ 1", table, area="area", exposure="n").fit()
        >>> fit.variance_parameters["estimate"].round(2).to_dict()
        {'sigma2_v': 0.26}
    """

    _kind = _PoissonSpec

    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        exposure: str | float = 1.0,
        missing_covariates: str = "error",
        neighbours: Any = None,
        spatial: str | Spatial | None = None,
        region: str | None = None,
    ) -> None:
        counting = _Counting(_PoissonSpec.family, "exposure", exposure)
        arrays = build_table(
            formula, table, area=area, missing_covariates=missing_covariates, measure=counting
        )
        related = read_related(arrays, neighbours, spatial, region)
        super().__init__(arrays, related=related, **counting.structure(arrays))


class GeneralisedModel(_LinkedModel):
    """Any distribution of direct estimates, with normal effects behind a link. It estimates m_i.

        y_i ~ likelihood(m_i, size_i),   link(m_i) = x_i'b + v_i,   v_i ~ N(0, sigma2_v)

    Args:
        formula: Such as "rate ~ x", with the direct estimate on the left.
        table: A row for each area. An area without an estimate is predicted.
        area: The column that names the area.
        likelihood: A function of (mean, size) that returns a NumPyro distribution with that mean.
        link: "logit" or "log".
        size: The column that the function gets second, such as effective sample sizes.
        missing_covariates: As for `FayHerriot`.
        neighbours: As for `FayHerriot`.
        spatial: As for `FayHerriot`.
        region: As for `FayHerriot`.

    Raises:
        InputError: If the function gives no distribution, or an estimate has no density under it.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import jaxsae
        >>> from numpyro.distributions import BetaProportion
        >>> def beta(mean, size):
        ...     return BetaProportion(mean, size - 1)
        >>> rng = np.random.default_rng(0)  # synthetic data
        >>> table = pd.DataFrame({"area": range(30), "n": 40})
        >>> table["rate"] = rng.beta(2, 10, 30)
        >>> options = {"area": "area", "likelihood": beta, "link": "logit", "size": "n"}
        >>> jaxsae.GeneralisedModel("rate ~ 1", table, **options).fit().converged
        True
    """

    _kind = _GeneralisedSpec

    def __init__(
        self,
        formula: str,
        table: Any,
        *,
        area: str,
        likelihood: Likelihood,
        link: str,
        size: str | float = 1.0,
        missing_covariates: str = "error",
        neighbours: Any = None,
        spatial: str | Spatial | None = None,
        region: str | None = None,
    ) -> None:
        require_choice("link", link, LINKS)
        measuring = _Measuring(OwnFamily(link, likelihood), "size", size)
        arrays = build_table(
            formula, table, area=area, missing_covariates=missing_covariates, measure=measuring
        )
        own = {"link": link, "densities": measuring.densities, "likelihood": likelihood}
        related = read_related(arrays, neighbours, spatial, region)
        super().__init__(arrays, related=related, **measuring.structure(arrays), **own)
