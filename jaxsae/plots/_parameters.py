"""What the data say about a variance parameter: its posterior, profile likelihood and chains."""

import numpy as np
from matplotlib.axes import Axes

from jaxsae._analyses.profile import profile
from jaxsae._analyses.replication import require_fit
from jaxsae._errors import InputError
from jaxsae._models.columns import critical_value
from jaxsae._models.fit import Fit
from jaxsae._models.likelihood_fit import LikelihoodFit
from jaxsae._models.nuts_fit import NutsFit
from jaxsae._models.quadrature_fit import QuadratureFit
from jaxsae._tables import require_choice
from jaxsae.plots import _canvas as canvas
from jaxsae.plots._canvas import ACCENT, GUIDE, MODEL, PALETTE, axes, literal

_TAIL = 0.002
_DEPTH = 2.5  # how far the log-likelihood is followed below the interval's cut


def _chosen(fit: Fit, parameter: str | None) -> str:
    names = list(fit.variance_parameters.index)
    free = list(fit._sampled.index) if isinstance(fit, NutsFit) else names
    if parameter is None:
        return free[0]
    require_choice("parameter", parameter, names)
    if parameter not in free:
        raise InputError(f"{parameter} is fixed, so it has no draws. These do: {', '.join(free)}.")
    return parameter


def _chains(fit: NutsFit, parameter: str) -> np.ndarray:
    return fit._parameter_draws[..., list(fit.variance_parameters.index).index(parameter)]


def _draw_profile(ax: Axes, fit: LikelihoodFit, parameter: str) -> None:
    cut = critical_value(fit.level) ** 2 / 2
    values, logliks = profile(fit, parameter, cut + _DEPTH)
    heights = logliks - (fit.loglik if fit.method in ("reml", "ml") else np.nanmax(logliks))
    ax.plot(values, heights, color=MODEL)
    ax.axhline(-cut, label=f"{100 * fit.level:g}% likelihood interval", **GUIDE)
    near = np.flatnonzero(heights > -cut - _DEPTH)
    left, right = values[np.clip(near[[0, -1]] + [-1, 1], 0, len(values) - 1)]
    ax.set_xlim(left - (right - left) / 50, right + (right - left) / 50)
    ax.set_ylim(-cut - _DEPTH, min(np.nanmax(heights), 10) + 0.3)
    kind = "Restricted log-likelihood" if fit._estimator.restricted else "Log-likelihood"
    ax.set_ylabel(f"{kind} less its maximum")


def _density(fit: QuadratureFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values of sigma2_v, its density and its distribution function, between the nodes."""
    from scipy.integrate import cumulative_trapezoid
    from scipy.interpolate import CubicSpline

    support, x, log_density = fit._quadrature[:3]
    fine = np.interp(np.linspace(0, len(x) - 1, 16 * len(x)), range(len(x)), x)
    density = np.exp(CubicSpline(x, np.maximum(log_density - log_density.max(), -200))(fine))
    mass, below = cumulative_trapezoid(density, fine, initial=0), float(support.weights[0])
    shares = below + (1 - below) * mass / mass[-1]
    tail = min(_TAIL, (1 - fit.level) / 4)
    # A long right tail would squeeze the rest, so it ends at three times the interval's end.
    log_theta = CubicSpline(x, np.log(support.thetas[:, 0]))
    kept = (shares > tail / 10) & (shares < 1 - tail)
    kept &= log_theta(fine) < np.log(3 * fit.variance_parameters["upper"].item())
    thetas = np.exp(log_theta(fine[kept]))
    slopes = thetas * log_theta(fine[kept], 1)
    return thetas, (1 - below) * density[kept] / mass[-1] / slopes, shares[kept]


def _draw_density(ax: Axes, fit: QuadratureFit) -> None:
    thetas, density, shares = _density(fit)
    ax.plot(thetas, density, color=MODEL)
    # Some priors have a pole at zero.
    ax.set_ylim(0, min(1.05 * density.max(), 3 * density[shares > 0.2].max()))


def _draw_posterior(ax: Axes, fit: Fit, parameter: str) -> None:
    if isinstance(fit, QuadratureFit):
        _draw_density(ax, fit)
    elif isinstance(fit, NutsFit):
        draws = _chains(fit, parameter).ravel()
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
    """
    require_fit(fit, "plots.variance")
    parameter, ax = _chosen(fit, parameter), axes(ax)
    if isinstance(fit, LikelihoodFit):
        _draw_profile(ax, fit, parameter)
    else:
        _draw_posterior(ax, fit, parameter)
    if np.isfinite(estimate := float(fit.variance_parameters["estimate"][parameter])):
        name = "Estimate" if isinstance(fit, LikelihoodFit) else "Posterior mean"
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
    """
    fit = canvas.require(fit, NutsFit, "trace", 'a fit by "nuts"')
    parameter, ax = _chosen(fit, parameter), axes(ax)
    for number, chain in enumerate(_chains(fit, parameter)):
        label = f"Chain {number + 1}" if number < len(PALETTE) else None
        colour = PALETTE[number % len(PALETTE)]
        ax.plot(chain, color=colour, linewidth=0.5, alpha=0.7, label=label, rasterized=True)
    if len(diverged := np.nonzero(fit._chains.diverging)[1]):
        foot = ax.get_xaxis_transform()
        ax.plot(diverged, np.full(len(diverged), 0.02), "k|", transform=foot, label="Divergence")
    ax.set(xlabel="Draw after warm-up", ylabel=literal(parameter))
    canvas.legend(ax)
    return ax
