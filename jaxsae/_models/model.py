"""The base of the named models. Each checks its table and hands it to a specification."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, TypedDict, Unpack, overload

import pandas as pd

from jaxsae._inference.own_methods import Method
from jaxsae._results.bayes_fits import BayesFit, NutsFit, face_of
from jaxsae._results.fits import Fit, LikelihoodFit
from jaxsae._results.fitted import FitOptions
from jaxsae._results.methods import fit_specification, name_of
from jaxsae._results.specification import Specification
from jaxsae._tables import AreaTable
from jaxsae._waiting import announced


class TableOptions(TypedDict, total=False):
    """The options that every model shares with `FayHerriot`, and those for correlated errors."""

    se: str | None
    variance: str | None
    moe: str | None
    moe_level: float
    limits: Sequence[str] | None
    limits_level: float
    time_step: float | str | None
    missing_covariates: str
    zero_variance: str
    transform: str | None
    effective_sample_size: str | None
    rate_base: float | None
    variances: str
    sample_size: str | None
    variance_function: str | None
    variance_covariates: Sequence[str] | None
    population_size: str | None
    sampling_correlation: Sequence[float] | float | None
    outcome_correlation: float | str | pd.DataFrame | None
    sampling_covariance: Mapping[Any, pd.DataFrame] | pd.DataFrame | None


class FitKeywords(TypedDict, total=False):
    """Those of `Model.fit`, for editors."""

    level: float
    information: str | None
    prior_scale: float | None
    priors: Mapping[str, Any] | None
    chains: int
    draws: int
    warmup: int
    target_accept: float
    seed: int
    progress: bool | None


class Model:
    """The base of all models. Constructing a model checks its table; `fit` does the rest.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> model.fit("ml").method
        'ml'
    """

    _kind: ClassVar[type[Specification]]

    def __init__(self, table: AreaTable, **structure: Any) -> None:
        self._spec = self._kind(type(self).__name__, table, **structure)

    @property
    def formula(self) -> str:
        """The formula of the fixed part."""
        return self._spec.table.formula

    @overload
    def fit(self, method: Literal["nuts"], **options: Unpack[FitKeywords]) -> NutsFit: ...  # type: ignore[overload-overlap]
    @overload
    def fit(self, method: Literal["hb"], **options: Unpack[FitKeywords]) -> BayesFit: ...  # type: ignore[overload-overlap]
    @overload
    def fit(self, method: Method | Literal["obp"], **options: Unpack[FitKeywords]) -> Fit: ...  # type: ignore[overload-overlap]
    @overload
    def fit(self, method: str = "reml", **options: Unpack[FitKeywords]) -> LikelihoodFit: ...
    @announced("Fitting the model")
    def fit(
        self,
        method: str | Method = "reml",
        *,
        level: float = 0.95,
        information: str | None = None,
        prior_scale: float | None = None,
        priors: Mapping[str, Any] | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 500,
        target_accept: float = 0.85,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Fit:
        """Estimate the parameters, predict every row and say how wrong each prediction may be.

        Args:
            method: "reml", "ml" or "nuts"; for Fay-Herriot also "moment", "prasad_rao",
                "adjusted_reml", and "hb" for Bayes by quadrature; for Rao-Yu with a fixed rho
                also "moment". For any normal model "obp", the observed best predictor, or your
                own `Method`.
            level: The coverage of the intervals.
            information: The form of the information in the MSE: "ml" for
                tr(V^-1 V_j V^-1 V_k) / 2, or "reml" for the same with P. The default is "ml" for
                Fay-Herriot and otherwise follows `method`.
            prior_scale: The scale of the half-Cauchy or half-t prior of each standard deviation,
                in the unit of the estimates. By default it comes from the data, except that
                Fay-Herriot has a flat prior on sigma2_v.
            priors: NumPyro distributions by parameter name, in place of the defaults.
            chains: How many chains NUTS runs.
            draws: How many draws a chain keeps. Under "hb" only `draws` and what is computed from
                them depend on this. For "obp" or a `Method`, the replicates of its bootstrap.
            warmup: How many draws a chain spends on adapting.
            target_accept: Raise this towards 1 if transitions diverge.
            seed: The seed of the draws.
            progress: Whether to show a progress bar; by default only on long interactive runs.

        Returns:
            A `LikelihoodFit`; a `BayesFit` under "hb", a `NutsFit` under "nuts", and a plain `Fit`
            for "obp" or a `Method`.

        Raises:
            InputError: If the model lacks the method, the method does not take an option, or the
                likelihood or posterior has no finite answer.
        """
        sampling = chains, draws, warmup, target_accept, seed
        own = method if isinstance(method, Method) else None
        options = FitOptions(
            name_of(method), level, information, prior_scale, priors, *sampling, own
        )
        return face_of(self, fit_specification(self._spec, options, progress))

    def __repr__(self) -> str:
        return repr(self._spec)


def spec_of(model: Model) -> Specification:
    """The way in for analyses."""
    return model._spec  # noqa: SLF001


def kind_of(model_class: type[Model]) -> type[Specification]:
    return model_class._kind  # noqa: SLF001
