"""Convergence, the MSE and Moran's I on synthetic data over a real graph, such as the US states'.

The data are drawn in NumPy, from dense covariances. Totals are by region, and of all areas.
--quick does 60 data sets of nested effects, and 100 of Moran's I.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import options_and_data, percent, quietly, relative_difference, show

import jaxsae

REGIONS = 9


class Country:
    """Regions are runs of areas along the graph's smoothest direction."""

    def __init__(self, graph: pd.DataFrame) -> None:
        self.graph, self.areas = graph, np.unique(graph)
        self.size, places = len(self.areas), np.searchsorted(self.areas, graph)
        self.A = np.zeros((self.size, self.size))
        self.A[*places.T] = self.A[*places.T[::-1]] = 1
        self.R = np.diag(self.A.sum(1)) - self.A
        self.regions = (
            np.argsort(np.argsort(np.linalg.eigh(self.R)[1][:, 1])) * REGIONS // self.size
        )

    def covariance(self, kind: str, rho: float) -> np.ndarray:
        """With a mean variance of 1."""
        identity = np.eye(self.size)
        if kind == "sar":
            root = identity - rho * self.A / self.A.sum(1, keepdims=True)
            matrix = np.linalg.inv(root.T @ root)
        elif kind == "leroux":
            matrix = np.linalg.inv((1 - rho) * identity + rho * self.R)
        else:
            smooth = (
                np.linalg.pinv(self.R) if kind == "bym2" else self.regions[:, None] == self.regions
            )
            matrix = (1 - rho) * identity + rho * smooth / np.exp(
                np.log(np.diag(smooth * 1.0)).mean()
            )
        return matrix / np.diag(matrix).mean()

    def options(self, kind: str) -> dict[str, Any]:
        if kind == "nested":
            return {"region": "region"}
        return {} if kind == "independent" else {"neighbours": self.graph, "spatial": kind}

    def fits(self, kind: str, G: np.ndarray, count: int) -> Iterator[tuple[jaxsae.Fit, np.ndarray]]:
        """With the true values. Sampling variances run from 0.3 to 3."""
        rng, root = np.random.default_rng(0), np.linalg.cholesky(G)
        x, se = rng.normal(size=self.size), rng.permutation(np.geomspace(0.3, 3, self.size)) ** 0.5
        table = pd.DataFrame({"area": self.areas, "region": self.regions, "x": x, "se": se})
        for _ in range(count):
            truth = x + root @ rng.normal(size=self.size)
            table["y"] = rng.normal(truth, se)
            model = jaxsae.FayHerriot("y ~ x", table, area="area", se="se", **self.options(kind))
            yield model.fit(), truth


def weak_signal(country: Country, kind: str, count: int) -> dict[str, str]:
    fits = [it for it, _ in country.fits(kind, 0.1 * country.covariance(kind, 0.5), count)]
    bounded = np.mean([it.variance_parameters["on_boundary"].any() for it in fits])
    errors = np.array([it.estimates["mse"] for it in fits])
    return {
        "effects": kind,
        "converged": f"{sum(it.converged for it in fits)} of {count}",
        "on a bound": f"{bounded:.0%}",
        "least MSE": f"{errors.min():.3f}",
        "greatest MSE": f"{errors.max():.2f}",
    }


def bias_of_mse(country: Country, kind: str, count: int) -> dict[str, str]:
    found: dict[str, list[Any]] = {"areas": [], "regions": [], "nation": []}
    for fit, truth in country.fits(kind, 2 * country.covariance(kind, 0.6), count):
        results = {
            "areas": (fit.estimates, truth),
            "regions": (
                jaxsae.aggregate(fit, weights=1, by="region"),
                np.bincount(country.regions, truth),
            ),
            "nation": (jaxsae.aggregate(fit, weights=1), truth.sum()),
        }
        for name, (table, true) in results.items():
            found[name].append([table["mse"], (table["estimate"] - true) ** 2])
    biases = {name: relative_difference(*np.swapaxes(it, 0, 1)) for name, it in found.items()}
    return {"effects": kind} | {name: percent(*it) for name, it in biases.items()}


def moran(country: Country, kind: str, rho: float, count: int) -> dict[str, str]:
    fits = country.fits(kind, 2 * country.covariance("leroux", rho), count)
    p_values = [
        jaxsae.diagnose(fit, neighbours=country.graph, replicates=99, seed=seed).tests["p_value"]
        for seed, (fit, _) in enumerate(fits)
    ]
    rejected = np.mean([it["morans_i"] <= 0.05 for it in p_values])
    return {"true spatial_rho": f"{rho:g}", "fitted": kind, "rejected": f"{100 * rejected:.1f}"}


def main() -> None:
    options, graph = options_and_data(__doc__, ["state", "neighbour"])
    country, quick = Country(graph), options.quick
    kinds = ["nested"] if quick else ["sar", "leroux", "bym2", "nested"]
    tests = [("independent", 0.0), ("independent", 0.9), *[("leroux", 0.9)] * (not quick)]
    with quietly():
        for name, title, rows in [
            (
                "weak_signal",
                "Effects with a variance of 0.1.",
                (weak_signal(country, it, 60 if quick else 2000) for it in kinds),
            ),
            (
                "related_mse",
                "Relative bias of the MSE in percent, for effects with a variance of 2.",
                (bias_of_mse(country, it, 60 if quick else 1000) for it in kinds),
            ),
            (
                "morans_i",
                "Percent of data sets that Moran's I rejects at 5%.",
                (moran(country, *it, 100 if quick else 1000) for it in tests),
            ),
        ]:
            show(pd.DataFrame(rows), title=title, name=name, out=options.out)


if __name__ == "__main__":
    main()
