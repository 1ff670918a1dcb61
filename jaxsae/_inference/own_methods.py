"""A researcher's own way of fitting, and the observed best predictor as an example of one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsae._errors import InputError
from jaxsae._inference.procedures import Procedure, Refit
from jaxsae._inference.refits import as_shown
from jaxsae.core._effects.effects import unpack
from jaxsae.core._engines.engine import Engine
from jaxsae.core._engines.gaussian import Gaussian
from jaxsae.core._linalg import invert_lower
from jaxsae.core._search.estimators import Estimator
from jaxsae.core._search.own_objective import minimise_own
from jaxsae.core._search.starts import Hint
from jaxsae.core._targets import CELLS


class ModelAt:
    """A model and its data at given parameters: what the functions of a `Method` receive.

    Arrays have a row for each area, in sorted order, and a column for each cell; with only one
    they are vectors. None holds a NaN, which would spoil the derivatives.

    Examples:
        >>> import jaxsae
        >>> def observed_error(at: jaxsae.ModelAt):
        ...     return (at.estimate - at.direct) ** 2 + 2 * at.g1
        >>> method = jaxsae.Method(objective=observed_error)
    """

    def __init__(self, engine: Gaussian, theta: Array, coefficients: Callable[[], Array]) -> None:
        self._engine, self._theta, self._working = engine, theta, coefficients

    @property
    def parameters(self) -> dict[str, Array]:
        """The variance parameters."""
        return unpack(self._engine.effects, self._theta)

    @property
    def coefficients(self) -> Array:
        """In the order of `fit.coefficients`."""
        return self._engine.basis @ (self._engine.rough + self._working())

    @property
    def covariates(self) -> Array:
        """The design matrix, with the terms along a last axis."""
        return as_shown(self._engine.covariates @ invert_lower(self._engine.basis.T).T)

    @property
    def observed(self) -> Array:
        """Whether a cell has a direct estimate."""
        return as_shown(self._engine.observed > 0)

    @property
    def direct(self) -> Array:
        """The direct estimates. Where there is none, a rough regression's value stands in."""
        return as_shown(self._engine.baseline + self._engine.y)

    @property
    def sampling_variance(self) -> Array:
        """Their variances. Where there is none, the largest stands in."""
        variances = self._engine.sampling_variances
        return as_shown(jnp.where(self._engine.observed > 0, variances, variances.max()))

    @property
    def synthetic(self) -> Array:
        """The regression's value at the coefficients, with any offset."""
        return as_shown(self._engine.baseline + self._engine.covariates @ self._working())

    @property
    def estimate(self) -> Array:
        """The best predictor, if the parameters and the coefficients were the true ones."""
        return as_shown(self._engine.baseline + self._engine.predict(self._theta, self._working()))

    @property
    def g1(self) -> Array:
        """Its MSE then."""
        return as_shown(self._engine.known_error(self._theta, CELLS))

    @property
    def loglik(self) -> Array:
        """The log-likelihood of the variance parameters, with the coefficients profiled out."""
        return self._engine.log_likelihood(self._theta, restricted=False)

    @property
    def restricted_loglik(self) -> Array:
        """The same for REML."""
        return self._engine.log_likelihood(self._theta, restricted=True)


Function = Callable[[ModelAt], Array]


@dataclass(frozen=True, kw_only=True)
class Method:
    """Your own way of fitting a normal model, for `model.fit` and `simulate(methods=)`.

    Each function takes a `ModelAt` and is written in JAX. The fit's MSE is by the bootstrap.

    Args:
        objective: What to minimise: a number, or a term for each cell, of which those with a
            direct estimate are summed. It decides the variance parameters, and the coefficients
            too if it reads `coefficients`, `synthetic` or `estimate`. Otherwise those are by
            generalised least squares. By default the fit is by REML.
        predictor: The estimate of every cell, at the fitted parameters; by default `at.estimate`.
        name: Its name in tables; by default the function's.

    Raises:
        InputError: If it has neither function; and from `fit`, if one gives the wrong shape.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsae
        >>> def limited(at):
        ...     reach = jnp.where(at.observed, jnp.sqrt(at.sampling_variance), jnp.inf)
        ...     return jnp.clip(at.estimate, at.direct - reach, at.direct + reach)
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> model.fit(jaxsae.Method(predictor=limited)).method
        'limited'
    """

    objective: Function | None = None
    predictor: Function | None = None
    name: str = ""

    def __post_init__(self) -> None:
        given = [it for it in (self.predictor, self.objective) if it is not None]
        if not given or not all(map(callable, given)) or not isinstance(self.name, str):
            raise InputError("A Method needs a function as objective=, as predictor= or as both.")
        object.__setattr__(self, "name", self.name or getattr(given[0], "__name__", "own"))


def _observed_error(at: ModelAt) -> Array:
    """Up to a constant, unbiased for the best predictor's squared error, even in a wrong model."""
    return (at.estimate - at.direct) ** 2 + 2 * at.g1


OBSERVED_BEST = Method(objective=_observed_error, name="obp")


def _called(role: str, function: Function, at: ModelAt, *more_shapes: tuple[()]) -> Array:
    try:
        values = jnp.asarray(function(at), float)
    except (AttributeError, LookupError, TypeError, ValueError) as error:  # JAX's among them
        raise InputError(
            f"The {role} failed with {type(error).__name__}: {str(error).partition(chr(10))[0]} It "
            "gets a jaxsae.ModelAt, and must use jax.numpy: `where`, not `if` or a mask."
        ) from error
    if values.shape not in (at.observed.shape, *more_shapes):
        raise InputError(
            f"The {role} must return {'a number or ' * len(more_shapes)}an array shaped like "
            f"at.estimate, {at.observed.shape}; it returned {values.shape}."
        )
    return values


@jax.tree_util.register_static
@dataclass(frozen=True)
class OwnProcedure(Procedure):
    method: Method
    cost, own_mse, is_equivariant = 16, "bootstrap", False

    def refit(
        self, engine: Engine, hint: Hint | None, key: Array, *, fallback: bool = False
    ) -> Refit:
        engine, working = cast(Gaussian, engine), None
        if self.method.objective is None:
            found = engine.estimate(Estimator(restricted=True), hint, fallback=fallback)
        else:
            reads = self._reads_coefficients(engine)
            found, own = minimise_own(self._loss, engine, has_coefficients=reads, fallback=fallback)
            working = own if reads else None
        fitted = engine.regression(found.theta).coefficients if working is None else working
        at, estimate = (
            ModelAt(engine, found.theta, lambda: fitted),
            engine.predict(found.theta, fitted),
        )
        if self.method.predictor is not None:
            values = _called("predictor", self.method.predictor, at)
            estimate = values.reshape(estimate.shape) - engine.baseline
        return Refit(found.converged, found.theta, estimate, None, at.coefficients)

    def _loss(self, engine: Gaussian, theta: Array, coefficients: Any) -> Array:
        at = ModelAt(
            engine, theta, coefficients if callable(coefficients) else lambda: coefficients
        )
        terms = _called("objective", cast(Function, self.method.objective), at, ())
        return jnp.where(at.observed, terms, 0).sum() if terms.ndim else terms

    def _reads_coefficients(self, engine: Gaussian) -> bool:
        reads = []

        def read() -> Array:
            reads.append(True)
            return engine.rough

        self._loss(engine, engine.space.theta(engine.space.starts[0]), read)
        return bool(reads)
