"""From a scenario's sums to tidy tables, each figure with its Monte Carlo standard error."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._analyses.simulation.scenarios import Scenario
from jaxsae._analyses.simulation.trial import Setting
from jaxsae._analyses.uncertainty.mse_estimators import Plan
from jaxsae._batch import Tally
from jaxsae._tables import Subject
from jaxsae._tables.area_table import beside_keys

Figures = dict[str, np.ndarray]


def _figure(name: str, value: Any, error: Any) -> Figures:
    return {name: value, f"{name}_mc_se": error}


def _ratio(top: Any, bottom: Any) -> np.ndarray:
    return top / np.where(bottom == 0, np.nan, bottom)


class MethodResults:
    """The figures of one method in one scenario. Arrays end with the overall figure."""

    def __init__(
        self, tally: Tally, place: int, plan: Plan, setting: Setting, subject: Subject
    ) -> None:
        self._tally, self._place, self._plan, self._setting = tally, place, plan, setting
        self._unit = np.append(setting.unit[: len(subject.complete)], 1.0)

    def _mean(self, name: str) -> np.ndarray:
        return self._tally.mean(f"{self._place}.{name}")

    def _square(self, name: str) -> np.ndarray:
        return self._tally.mean_square(f"{self._place}.{name}")

    def _plain(self, figure: str, name: str, unit: Any = 1.0) -> Figures:
        error = self._tally.error(f"{self._place}.{name}")
        return _figure(figure, unit * self._mean(name), unit * error)

    def parameters(self, scenario: Scenario) -> pd.DataFrame:
        labels = scenario.fitted.parameter_labels
        truth = scenario.parameters.reindex(labels).to_numpy()
        mean, error = self._plain("shift", "shift").values()
        offset = self._setting.centre - truth
        rmse = np.sqrt(np.maximum(self._square("shift") + 2 * offset * mean + offset**2, 0))
        spread = self._square("shift2") - self._square("shift") ** 2
        spread += 4 * offset * (self._mean("shift3") - mean * self._square("shift"))
        spread += 4 * offset**2 * (self._square("shift") - mean**2)
        failed = self._tally.events["failed"][self._place] / self._tally.count
        columns = {"parameter": labels, "truth": truth, "mean": mean + self._setting.centre}
        columns |= {"bias": mean + offset, "relative_bias": _ratio(mean + offset, truth)}
        columns |= {"mc_se": error, "relative_bias_mc_se": _ratio(error, np.abs(truth))}
        columns |= _figure("rmse", rmse, self._tally.error_from(spread) / (2 * rmse + 1e-300))
        columns |= self._plain("on_boundary", "on_boundary")
        columns |= _figure("failed", failed, np.sqrt(failed * (1 - failed) / self._tally.count))
        return pd.DataFrame(columns)

    def accuracy(self, direct_variance: np.ndarray) -> Figures:
        figures = self._plain("bias", "error", np.sqrt(self._unit))
        figures |= self._plain("mse", "loss", self._unit)
        efficiency = _ratio(np.append(direct_variance, np.nan), figures["mse"])
        error = efficiency * _ratio(figures["mse_mc_se"], figures["mse"])
        return figures | _figure("efficiency", efficiency, error)

    def estimators(self) -> Iterator[tuple[str, Figures]]:
        """The empirical MSE is itself random, and correlated with its estimates."""
        guess, square, loss = self._mean("mse"), self._square("mse"), self._mean("loss")
        guess_variance, loss_variance = square - guess**2, self._square("loss") - loss**2
        covariance = self._mean("mse_loss") - guess * loss
        ratio = _ratio(guess, loss)
        spread = guess_variance - 2 * ratio * covariance + ratio**2 * loss_variance
        figures = self._plain("mean", "mse", self._unit)
        figures |= _figure("relative_bias", ratio - 1, _ratio(self._tally.error_from(spread), loss))

        # A replicate's influence on the squared relative RMSE is (g^2 + a g + b l) / loss^2.
        relative = np.sqrt(_ratio(np.maximum(guess_variance, 0), loss**2) + (ratio - 1) ** 2)
        a, b = -2 * loss, 2 * (guess - _ratio(square, loss))
        spread = self._square("mse2") - square**2 + a**2 * guess_variance + b**2 * loss_variance
        spread += 2 * a * (self._mean("mse3") - square * guess) + 2 * a * b * covariance
        spread += 2 * b * (self._mean("mse2_loss") - square * loss)
        error = _ratio(self._tally.error_from(spread), 2 * relative * loss**2)
        figures |= _figure("relative_rmse", relative, error)
        return _split([name for name, _ in self._plan.mse], figures)

    def intervals(self) -> Iterator[tuple[str, Figures]]:
        figures = self._plain("coverage", "covered")
        figures |= self._plain("length", "length", np.sqrt(self._unit))
        return _split(self._plan.interval_names, figures)

    def overall(self) -> pd.DataFrame:
        """Averages over the rows, each row in units of its own g1 + g2 at the truth."""
        found = [("", "relative_mse", self._plain("relative_mse", "loss"))]
        found += [(name, "relative_bias", figures) for name, figures in self.estimators()]
        found += [
            (name, it, figures)
            for name, figures in self.intervals()
            for it in ("coverage", "length")
        ]
        rows = [
            (
                name,
                it.replace("length", "relative_length"),
                figures[it][-1],
                figures[f"{it}_mc_se"][-1],
            )
            for name, it, figures in found
        ]
        return pd.DataFrame(rows, columns=["estimator", "figure", "value", "mc_se"])

    def kept(self, subject: Subject, labels: pd.Index) -> dict[str, np.ndarray]:
        prefix = f"{self._place}."
        kept = {
            k.removeprefix(prefix): v for k, v in self._tally.kept.items() if k.startswith(prefix)
        }
        found = {name: kept[name] for name in ("truth", "estimate")}
        found |= {f"mse_{name}": kept["mse"][:, i] for i, (name, _) in enumerate(self._plan.mse)}
        by_row = {
            name: subject.rows(np.moveaxis(values, 0, -1)).T for name, values in found.items()
        }
        return by_row | dict(zip(labels, kept["parameters"].T, strict=True))


def _split(names: list[str], figures: Figures) -> Iterator[tuple[str, Figures]]:
    for place, name in enumerate(names):
        yield name, {figure: values[place] for figure, values in figures.items()}


def by_row(subject: Subject, labels: dict[str, Any], figures: Figures) -> pd.DataFrame:
    """The labels, the keys of the subject's rows, and the figures without their overall one."""
    shape, size = subject.complete.shape, subject.complete.size
    rows = {name: subject.rows(it[:size].reshape(shape)) for name, it in figures.items()}
    table = beside_keys(subject.keys, labels | rows)
    return table[[*labels, *(name for name in table if name not in labels)]]
