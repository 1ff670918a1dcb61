"""Noise in a covariate inflates sigma2_v, as van den Brakel, Buelens and Boonstra (2013) predict.

Their appendix expects an increase of b'^2 Var(noise) + (b' - b)^2 Var(z), where b' is the slope on
the noisy covariate. Synthetic populations of 25 areas are fitted by REML as if it were exact.
--quick draws 200 populations, at 3 levels of noise.
"""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import panels, parser, percent, save, show
from jax import Array

from jaxsae import core

# The paper's areas, model variance and spread of the covariate; its appendix lacks the other two.
AREAS, SIGMA2_V, COVARIATE_SD = 25, 1.3, 10.8
SLOPE, SAMPLING_VARIANCES = 0.25, np.linspace(0.5, 2.5, AREAS)
SHOWN = [0, 2, 4, 6, 10, 20, 30, 50]


def predicted_variance(noise_sd: float) -> float:
    attenuated = SLOPE * COVARIATE_SD**2 / (COVARIATE_SD**2 + noise_sd**2)
    return SIGMA2_V + (attenuated * noise_sd) ** 2 + ((attenuated - SLOPE) * COVARIATE_SD) ** 2


def refit(noise_sd: Array, normals: Array) -> dict[str, Array]:
    """One population, from its (4, areas) standard normal draws."""
    covariate, effect, error, noise = normals
    truth = SLOPE * COVARIATE_SD * covariate + np.sqrt(SIGMA2_V) * effect
    X = jnp.stack([jnp.ones(AREAS), COVARIATE_SD * covariate + noise_sd * noise], axis=1)
    data = core.AreaData(truth + np.sqrt(SAMPLING_VARIANCES) * error, X, SAMPLING_VARIANCES)
    solution = core.fit(core.fay_herriot(), data)
    fitted = core.fay_herriot(), solution.parameters, data
    return {
        "sigma2_v": solution.parameters["sigma2_v"],
        "loss": ((core.predict(*fitted) - truth) ** 2).mean(),
        "mse": core.mse(*fitted).total.mean(),
        "converged": solution.status == core.Status.CONVERGED,
    }


@jax.jit
def refit_all(noise_sd: Array, normals: Array) -> dict[str, Array]:
    return jax.lax.map(partial(refit, noise_sd), normals, batch_size=200)


def summarise(noise_sd: int, normals: np.ndarray) -> dict[str, float]:
    with jax.enable_x64(True):
        fits = pd.DataFrame(jax.device_get(refit_all(float(noise_sd), normals)))
    kept = fits[fits["converged"]]
    ratio = kept["mse"].mean() / kept["loss"].mean()
    return {
        "noise": noise_sd,
        "predicted": predicted_variance(noise_sd),
        "estimated": kept["sigma2_v"].mean(),
        "estimated_error": kept["sigma2_v"].sem(),
        "loss": kept["loss"].mean(),
        "bias": ratio - 1,
        "bias_error": (kept["mse"] - ratio * kept["loss"]).sem() / kept["loss"].mean(),
        "failed": len(fits) - len(kept),
    }


def tabulate(results: pd.DataFrame) -> pd.DataFrame:
    rows = [
        {
            "noise SD": f"{it['noise']:.0f}",
            "predicted sigma2_v": f"{it['predicted']:.2f}",
            "mean estimate": f"{it['estimated']:.2f} ({it['estimated_error']:.2f})",
            "true MSE": f"{it['loss']:.2f}",
            "bias of estimated MSE %": percent(it["bias"], it["bias_error"]),
        }
        for it in results.to_dict("records")
    ]
    return pd.DataFrame(rows)


def draw(results: pd.DataFrame, out: Path | None) -> None:
    figure, (axis,) = panels(1)
    noise = np.linspace(0, results["noise"].max(), 200)
    axis.plot(noise, [predicted_variance(it) for it in noise], "k--", label="predicted")
    errors, label = 1.96 * results["estimated_error"], "mean REML estimate, 95% interval"
    axis.errorbar(results["noise"], results["estimated"], errors, fmt=".", label=label)
    axis.set(xlabel="standard deviation of the noise", ylabel="sigma2_v", ylim=(0, None))
    axis.legend()
    save(figure, name="covariate_noise", out=out)


def main() -> None:
    options = parser(__doc__).parse_args()
    levels, populations = ([0, 10, 50], 200) if options.quick else (list(range(0, 51, 2)), 2000)
    normals = np.random.default_rng(0).normal(size=(populations, 4, AREAS))
    results = pd.DataFrame([summarise(level, normals) for level in levels])
    table = tabulate(results[results["noise"].isin(SHOWN)])
    title = "Noise in the covariate (Monte Carlo error)"
    show(table, title=title, name="covariate_noise", out=options.out)
    gap = (results["estimated"] / results["predicted"] - 1).abs().max()
    print(f"Largest difference from the prediction, over {len(levels)} levels: {gap:.1%}")
    print(f"Failed fits: {results['failed'].sum()} of {len(levels) * populations}")
    draw(results, options.out)


if __name__ == "__main__":
    main()
