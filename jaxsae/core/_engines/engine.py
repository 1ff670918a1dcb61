"""The one interface between a model and everything that is done with it."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from jaxsae.core._draws import Sampler
from jaxsae.core._effects.effects import Effects
from jaxsae.core._effects.space import Space
from jaxsae.core._likelihood import Flag, Regression
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.starts import Estimate, Hint
from jaxsae.core._solvers.solver import MSE, ParameterError, Residuals
from jaxsae.core._targets import Target


class Belief(NamedTuple):
    """A target and the user's coefficients, given theta and the data."""

    mean: Array
    variance: Array
    coefficients: Array
    coefficient_variances: Array
    shape: Any = None  # what `mixed_interval` needs


class Engine(Protocol):
    """A model with one data set: a pytree whose methods are pure functions.

    `theta` starts with the entries of the variance parameters. Values of cells are (m, T), less
    the `baseline`, which keeps them small. Coefficients are in a working basis unless said.
    Areas after the first `area_count` are padding, as are columns after the first `rank`.
    """

    @property
    def is_normal(self) -> bool:
        """Whether every target is, given theta. If not, this is a `SkewedEngine` too."""

    @property
    def limits(self) -> tuple[float, float]:
        """Of a cell's true value."""

    @property
    def effects(self) -> Effects: ...
    @property
    def space(self) -> Space: ...
    @property
    def baseline(self) -> Array: ...
    @property
    def y(self) -> Array: ...
    @property
    def observed(self) -> Array: ...
    @property
    def sampling_variances(self) -> Array: ...
    @property
    def nugget(self) -> Array: ...
    @property
    def rank(self) -> Array: ...
    @property
    def footprint(self) -> int: ...
    @property
    def width(self) -> int: ...
    @property
    def area_count(self) -> Any: ...

    # Fitting
    def hint(self, theta: Array) -> Hint:
        """What makes refits of this design near theta cheaper."""

    def estimate(self, estimator: Estimator, hint: Hint | None, *, fallback: bool) -> Estimate: ...

    def regression(self, theta: Array) -> Regression: ...

    def coefficients(self, theta: Array) -> tuple[Array, Array]:
        """Those of the user's design matrix, and their covariance."""

    def log_likelihood(self, theta: Array, *, restricted: Flag) -> Array: ...

    # Predicting
    def predict(self, theta: Array, coefficients: Array | None = None) -> Array:
        """Every cell; with the estimated coefficients, unless they are given."""

    def belief(self, theta: Array, target: Target) -> Belief: ...

    def synthetic(self, theta: Array) -> Array:
        """The regression's value alone."""

    def variances(self, theta: Array) -> Array:
        """Of each direct estimate around that."""

    def known_error(self, theta: Array, target: Target) -> Array:
        """g1, the MSE if all parameters were known."""

    def coefficient_error(self, theta: Array, target: Target) -> Array:
        """g2."""

    def lost_variance(self, theta: Array) -> Array:
        """What a prediction must be given back for its transform to be unbiased."""

    # Drawing
    def generator(self, theta: Array, target: Target) -> tuple[Any, Array]:
        """What all draws at theta share, and the variance of the truth around `redraw`'s guess.

        Where that depends on the data, it is at this engine's.
        """

    def redraw(self, theta: Array, shared: Any, key: Array, *, centred: bool) -> tuple[Self, Array]:
        """New data, and the mean of the truth given them and everything else that was drawn.

        If `centred`, the coefficients may be any that do not change a predictor's error.
        """

    def draw(self, shared: Any, mean: Array, sampler: Sampler, key: Array) -> tuple[Array, Array]:
        """True values around `mean`, and direct estimates of them."""

    def truth(self, variances: Array, coefficients: Array | None) -> Array:
        """Theta, from the variance parameters and, if known, the user's coefficients."""

    def is_valid(self, theta: Array) -> Array:
        """Whether the effects have a covariance there."""

    def with_response(self, y: Array) -> Self: ...

    def with_design_error(self, error: Array) -> Self: ...

    # Checking
    def without(self, area: Array) -> Self: ...

    def linearised(self, theta: Array) -> tuple["Engine", Array]:
        """A normal model that behaves like this one near theta, and its own theta."""

    def residuals(self, theta: Array) -> Residuals: ...

    def left_out_errors(self, theta: Array) -> Array:
        """(m,) errors of predicting each direct estimate from the others, at fixed variances."""

    def conditional_fit(self, theta: Array) -> tuple[Array, Array]:
        """e'R^-1 e for the errors e of the predictor, and the trace of its hat matrix."""

    def discrepancy_variance(self, theta: Array, weights: Array) -> Array:
        """Of the weighted sum of predicted minus direct estimates."""

    # Only with `Capability.LIKELIHOOD`
    def log_density(self, theta: Array) -> Array:
        """With the effects and any coefficients outside theta integrated out, up to a constant."""

    def sampled_coefficients(self, variances: Array, x: Array) -> tuple[Array, Array]:
        """Theta, if a sampler has further coordinates x; and the log of their prior density."""

    def parameter_error(self, estimator: Estimator, theta: Array) -> ParameterError: ...

    def second_order(self, theta: Array, error: ParameterError, target: Target) -> MSE: ...

    def curvature_bias(self, theta: Array, error: ParameterError, target: Target) -> Array:
        """g4: what the estimate of g1 gains because G is not linear in theta."""

    def g3_limit(self, theta: Array) -> Array: ...

    def sample(self, theta: Array, key: Array) -> tuple[Array, Array]:
        """A draw of the user's coefficients and of the cells, given theta and the data."""

    def mirror_images(self, theta: Array) -> Array:
        """Which entries fit as well with the other sign."""

    def along_ridge(self, theta: Array) -> Array:
        """The conventional one among the values that fit as well."""


class SkewedEngine(Engine, Protocol):
    """What stands in for the closed forms of a normal model. `means` are the direct estimates'."""

    def interval(self, theta: Array, mse: Array, level: Array) -> tuple[Array, Array]:
        """Of the cells, around the predictions at an estimated theta."""

    def mixed_interval(self, weights: Array, beliefs: Belief, level: Array) -> tuple[Array, Array]:
        """Of the cells, from their beliefs at each point of a posterior."""

    def direct_variances(self, theta: Array) -> Array:
        """Around the true values, on average over the effects."""

    def sample_means(self, theta: Array, key: Array) -> tuple[Array, Array]: ...

    def pointwise(self, means: Array) -> Array:
        """The log density of each direct estimate."""

    def replicate(self, means: Array, key: Array) -> tuple[Array, Array]: ...
