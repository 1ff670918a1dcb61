"""What the data say about a variance parameter: its posterior, profile likelihood and chains."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from jaxsae._analyses.likelihood_profile import profile
from jaxsae._errors import InputError
from jaxsae._inference.capabilities import Capability
from jaxsae._results.bayes_fits import NutsFit
from jaxsae._results.figures import critical_value
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.fitted import Fitted
from jaxsae._results.nuts_fit import sampled_parameters
from jaxsae._results.point_fit import LikelihoodFitted
from jaxsae._results.posterior_fit import PosteriorFitted
from jaxsae._tables import require_choice
from jaxsae.plots import _canvas as canvas
from jaxsae.plots._canvas import ACCENT, GUIDE, MODEL, PALETTE, axes, literal

_TAIL = 0.002
_DEPTH = 2.5  # how far the log-likelihood is followed below the interval's cut


def _chosen(fit: Fitted, parameter: str | None) -> str:
    names = list(fit.spec.parameter_labels)
    free = names if fit.support is None else list(sampled_parameters(fit.spec))
    if parameter is None:
        return free[0]
    require_choice("parameter", parameter, names)
    if parameter not in free:
        raise InputError(f"{parameter} is fixed, so it has no draws. These do: {', '.join(free)}.")
    return parameter


def _chains(fit: Any, parameter: str) -> np.ndarray:
    return fit.parameter_draws[..., fit.spec.parameter_labels.get_loc(parameter)]


def _draw_profile(ax: Axes, fit: LikelihoodFitted, parameter: str) -> None:
    level, estimator = fit.options.level, fit.procedure.estimator
    cut = critical_value(level) ** 2 / 2
    values, logliks = profile(fit, parameter, cut + _DEPTH)
    heights = logliks - (fit.state.loglik if estimator.maximises_likelihood else np.nanmax(logliks))
    ax.plot(values, heights, color=MODEL)
    ax.axhline(-cut, label=f"{100 * level:g}% likelihood interval", **GUIDE)
    near = np.flatnonzero(heights > -cut - _DEPTH)
    left, right = values[np.clip(near[[0, -1]] + [-1, 1], 0, len(values) - 1)]
    ax.set_xlim(left - (right - left) / 50, right + (right - left) / 50)
    ax.set_ylim(-cut - _DEPTH, min(np.nanmax(heights), 10) + 0.3)
    kind = "Restricted log-likelihood" if estimator.restricted else "Log-likelihood"
    ax.set_ylabel(f"{kind} less its maximum")


def _density(fit: PosteriorFitted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values of sigma2_v, its density and its distribution function, between the nodes."""
    from scipy.integrate import cumulative_trapezoid
    from scipy.interpolate import CubicSpline

    support, x, log_density = fit.support, fit.state.details["x"], fit.state.details["log_density"]
    fine = np.interp(np.linspace(0, len(x) - 1, 16 * len(x)), range(len(x)), x)
    density = np.exp(CubicSpline(x, np.maximum(log_density - log_density.max(), -200))(fine))
    mass, below = cumulative_trapezoid(density, fine, initial=0), float(support.weights[0])
    shares = below + (1 - below) * mass / mass[-1]
    tail = min(_TAIL, (1 - fit.options.level) / 4)
    # A long right tail would squeeze the rest, so it ends at three times the interval's end.
    log_theta = CubicSpline(x, np.log(support.thetas[:, 0]))
    kept = (shares > tail / 10) & (shares < 1 - tail)
    kept &= log_theta(fine) < np.log(3 * fit.state.parameters["upper"].item())
    thetas = np.exp(log_theta(fine[kept]))
    slopes = thetas * log_theta(fine[kept], 1)
    return thetas, (1 - below) * density[kept] / mass[-1] / slopes, shares[kept]


def _draw_density(ax: Axes, fit: PosteriorFitted) -> None:
    thetas, density, shares = _density(fit)
    ax.plot(thetas, density, color=MODEL)
    # Some priors have a pole at zero.
    ax.set_ylim(0, min(1.05 * density.max(), 3 * density[shares > 0.2].max()))


def _draw_posterior(ax: Axes, fit: Fit, fitted: PosteriorFitted, parameter: str) -> None:
    if not fitted.sample_stats and fitted.support.thetas.shape[1] == 1:
        _draw_density(ax, fitted)
    else:
        draws = _chains(fitted, parameter).ravel()
        edges = np.histogram_bin_edges(draws, 40, tuple(np.quantile(draws, [0, 1 - _TAIL])))
        density = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
        ax.stairs(density, edges, fill=True, color=MODEL, alpha=0.6)
    ends = fit.variance_parameters.loc[parameter, ["lower", "upper"]].to_numpy(float)
    label = f"{100 * fit.level:g}% credible interval"
    ax.axvspan(ends[0], ends[1], color=MODEL, alpha=0.12, linewidth=0, label=label)
    ax.set_ylabel("Posterior density")


def variance(fit: Fit, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The posterior of a variance parameter or, for a likelihood fit, its profile likelihood.

    A profile maximises over the other parameters at each value.

    Args:
        fit: A fitted model.
        parameter: A name in `fit.variance_parameters`; by default the first. A correlation between
            outcomes has a posterior but no profile.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If the parameter has neither a posterior nor a profile.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> fit = model.fit()
        >>> ax = jaxsae.plots.variance(fit)
    """
    fitted = fitted_of(fit, "plots.variance")
    fitted.spec.require(Capability.LIKELIHOOD, "plots.variance")
    fitted.require_best("plots.variance")
    parameter, ax = _chosen(fitted, parameter), axes(ax)
    if fitted.support is None:
        _draw_profile(ax, cast(LikelihoodFitted, fitted), parameter)
    else:
        _draw_posterior(ax, fit, cast(PosteriorFitted, fitted), parameter)
    if np.isfinite(estimate := float(fit.variance_parameters["estimate"][parameter])):
        name = "Estimate" if fitted.support is None else "Posterior mean"
        ax.axvline(estimate, color=ACCENT, linewidth=1.2, label=f"{name}, {estimate:.4g}")
    ax.set_xlabel(literal(parameter))
    ax.locator_params(axis="x", nbins=6)
    canvas.legend(ax)
    return ax


def trace(fit: Fit, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each chain's draws of a variance parameter, with a tick at every divergence.

    Args:
        fit: A fit by "nuts".
        parameter: A name in `fit.variance_parameters`; by default the first.
        ax: The axes to draw on.

    Returns:
        The axes.

    Raises:
        InputError: If the fit is not by NUTS.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> model = jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_error")
        >>> ax = jaxsae.plots.trace(model.fit("nuts"))
    """
    fitted = fitted_of(canvas.require(fit, NutsFit, "trace", 'a fit by "nuts"'), "trace")
    parameter, ax = _chosen(fitted, parameter), axes(ax)
    for number, chain in enumerate(_chains(fitted, parameter)):
        label = f"Chain {number + 1}" if number < len(PALETTE) else None
        colour = PALETTE[number % len(PALETTE)]
        ax.plot(chain, color=colour, linewidth=0.5, alpha=0.7, label=label, rasterized=True)
    if len(diverged := np.nonzero(fitted.state.details["diverging"])[1]):
        foot = ax.get_xaxis_transform()
        ax.plot(diverged, np.full(len(diverged), 0.02), "k|", transform=foot, label="Divergence")
    ax.set(xlabel="Draw after warm-up", ylabel=literal(parameter))
    canvas.legend(ax)
    return ax
