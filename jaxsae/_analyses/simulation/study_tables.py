"""From a scenario's sums to tidy tables, each figure with its Monte Carlo standard error."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._analyses.simulation.arms import Fitting, Prepared
from jaxsae._analyses.simulation.controls import Controlled
from jaxsae._analyses.simulation.trial import COMPARED, OVERALL, OVERALL_PRODUCTS
from jaxsae._tables import Subject
from jaxsae._tables.area_table import beside_keys

Figures = dict[str, np.ndarray]


def _figure(name: str, value: Any, error: Any) -> Figures:
    return {name: value, f"{name}_mc_se": error}


def _ratio(top: Any, bottom: Any) -> np.ndarray:
    return top / np.where(bottom == 0, np.nan, bottom)


class MethodResults:
    """The figures of one arm in one scenario. Arrays end with the overall figure."""

    def __init__(
        self,
        moments: Controlled,
        place: int,
        fitting: Fitting,
        prepared: Prepared,
        subject: Subject,
    ) -> None:
        self._moments, self._tally, self._place = moments, moments.tally, place
        self.fitting, self._prepared, self._subject = fitting, prepared, subject
        self._unit = np.append(prepared.setting.unit[: len(subject.complete)], 1.0)
        self.successes = moments.tally.successes
        self._counted = prepared.setting.shares[: len(subject.complete)].ravel() > 0

    @property
    def _loss(self) -> np.ndarray:
        """As a denominator. An area that every sample enumerates has only rounding for an error."""
        loss = self._mean("loss")
        return loss if self._prepared.truth is None else loss * np.append(self._counted, True)

    def _named(self, name: str) -> str:
        return f"{self._place}.{name}"

    def _mean(self, name: str) -> np.ndarray:
        return self._moments.tracked(self._named(name)).mean

    def _variance(self, name: str) -> np.ndarray:
        return self._moments.variance(self._named(name))

    def _covariance(self, first: str, second: str, product: str) -> np.ndarray:
        one, other = (self._moments.tracked(self._named(it)) for it in (first, second))
        other = other.at(None) if other.mean.ndim < one.mean.ndim else other
        return self._moments.covariance(one, other, self._tally.mean(self._named(product)))

    def _plain(self, figure: str, name: str, unit: Any = 1.0) -> Figures:
        error = self._tally.error_from(self._variance(name))
        return _figure(figure, unit * self._mean(name), unit * error)

    def _share(self, figure: str, name: str) -> Figures:
        """Control variates can take a mean a hair beyond its range."""
        found = self._plain(figure, name)
        return found | {figure: found[figure].clip(0, 1)}

    def parameters(self, labels: pd.Index, true_values: pd.Series) -> pd.DataFrame:
        truth, centre = (
            true_values.reindex(labels).to_numpy(),
            self._prepared.setting.centres[self._place],
        )
        (mean, error), offset = self._plain("shift", "shift").values(), centre - truth
        rmse = np.sqrt(np.maximum(self._mean("shift2") + 2 * offset * mean + offset**2, 0))
        spread = self._variance("shift2") + 4 * offset**2 * self._variance("shift")
        spread += 4 * offset * self._covariance("shift2", "shift", "shift3")
        failed = self._tally.events["failed"][self._place] / self._tally.count
        columns = {"parameter": labels, "truth": truth, "mean": mean + centre}
        columns |= {"bias": mean + offset, "relative_bias": _ratio(mean + offset, truth)}
        columns |= {"mc_se": error, "relative_bias_mc_se": _ratio(error, np.abs(truth))}
        columns |= _figure("rmse", rmse, self._tally.error_from(spread) / (2 * rmse + 1e-300))
        columns |= self._share("on_boundary", "on_boundary")
        columns |= _figure("failed", failed, np.sqrt(failed * (1 - failed) / self._tally.count))
        return pd.DataFrame(columns)

    def accuracy(self) -> Figures:
        figures = self._plain("bias", "error", np.sqrt(self._unit))
        figures |= self._plain("mse", "loss", self._unit)
        if (direct := self._prepared.direct_variance) is None:
            return {"truth": np.ravel(self._prepared.truth)} | figures | self._against_direct()  # type: ignore[arg-type]
        efficiency = _ratio(np.append(direct, np.nan), figures["mse"])
        error = efficiency * _ratio(figures["mse_mc_se"], figures["mse"])
        return figures | _figure("efficiency", efficiency, error)

    def _against_direct(self) -> Figures:
        """The direct estimator's figures are over the samples in which it exists."""
        tally, loss = self._tally, self._loss
        sampled, squares, covered = (
            tally.mean(f"direct {it}") for it in ("sampled", "loss", "covered")
        )
        direct, coverage = _ratio(squares, sampled), _ratio(covered, sampled)
        # Influences of a replicate on the direct MSE, and on the log of the model's.
        of_direct = _ratio(tally.mean_square("direct loss") - direct * squares, sampled**2)
        by_loss, by_sampled = (
            tally.mean(self._named(f"loss by {it}")) for it in ("loss", "sampled")
        )
        between = _ratio(by_loss - direct * by_sampled, sampled * loss)
        spread = (
            of_direct - 2 * direct * between + direct**2 * _ratio(self._variance("loss"), loss**2)
        )
        figures = _figure(
            "efficiency", _ratio(direct, loss), _ratio(tally.error_from(spread), loss)
        )
        figures |= _figure(
            "direct_mse", self._unit * direct, self._unit * tally.error_from(of_direct)
        )
        error = tally.error_from(_ratio(coverage * (1 - coverage), sampled))
        return figures | _figure("direct_coverage", coverage, error) | {"sampled": sampled}

    def estimators(self) -> Iterator[tuple[str, Figures]]:
        """The empirical MSE is itself random, and correlated with its estimates."""
        guess, square, loss = self._mean("mse"), self._mean("mse2"), self._loss
        guess_variance, loss_variance = self._variance("mse"), self._variance("loss")
        covariance, ratio = self._covariance("mse", "loss", "mse_loss"), _ratio(guess, loss)
        spread = guess_variance - 2 * ratio * covariance + ratio**2 * loss_variance
        figures = self._plain("mean", "mse", self._unit)
        figures |= _figure("relative_bias", ratio - 1, _ratio(self._tally.error_from(spread), loss))

        # A replicate's influence on the squared relative RMSE is (g^2 + a g + b l) / loss^2.
        relative = np.sqrt(_ratio(np.maximum(square - guess**2, 0), loss**2) + (ratio - 1) ** 2)
        a, b = -2 * loss, 2 * (guess - _ratio(square, loss))
        spread = self._variance("mse2") + a**2 * guess_variance + b**2 * loss_variance
        spread += 2 * a * self._covariance("mse2", "mse", "mse3") + 2 * a * b * covariance
        spread += 2 * b * self._covariance("mse2", "loss", "mse2_loss")
        error = _ratio(self._tally.error_from(spread), 2 * relative * loss**2)
        figures |= _figure("relative_rmse", relative, error)
        return _split([name for name, _ in self.fitting.plan.mse], figures)

    def intervals(self) -> Iterator[tuple[str, Figures]]:
        figures = self._share("coverage", "covered")
        figures |= self._plain("length", "length", np.sqrt(self._unit))
        return _split(self.fitting.plan.interval_names, figures)

    def overall(self) -> pd.DataFrame:
        """Averages over the rows, each row in its own unit."""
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

    def unit_free_errors(self) -> dict[str, Any]:
        """By table, the Monte Carlo errors that `precision=` bounds."""
        counted = np.flatnonzero(self._counted)
        loss = self._plain("mse", "loss")
        return {
            "areas": _ratio(loss["mse_mc_se"], loss["mse"])[counted],
            "mse": np.array([it["relative_bias_mc_se"][counted] for _, it in self.estimators()]),
            "intervals": np.array([it["coverage_mc_se"][counted] for _, it in self.intervals()]),
            "overall": self.overall().query("figure != 'relative_length'")["mc_se"].to_numpy(),
        }

    def kept(self, labels: pd.Index) -> dict[str, np.ndarray]:
        prefix, plan = self._named(""), self.fitting.plan
        kept = {
            k.removeprefix(prefix): v for k, v in self._tally.kept.items() if k.startswith(prefix)
        }
        found = {name: kept[name] for name in ("truth", "estimate")}
        found |= {f"mse_{name}": kept["mse"][:, i] for i, (name, _) in enumerate(plan.mse)}
        rows = {name: self._subject.rows(np.moveaxis(it, 0, -1)).T for name, it in found.items()}
        return rows | dict(zip(labels, kept["parameters"].T, strict=True))


def _split(names: list[str], figures: Figures) -> Iterator[tuple[str, Figures]]:
    for place, name in enumerate(names):
        yield name, {figure: values[place] for figure, values in figures.items()}


def by_row(subject: Subject, labels: dict[str, Any], figures: Figures) -> pd.DataFrame:
    """The labels, the keys of the subject's rows, and the figures without their overall one."""
    shape, size = subject.complete.shape, subject.complete.size
    rows = {name: subject.rows(it[:size].reshape(shape)) for name, it in figures.items()}
    table = beside_keys(subject.keys, labels | rows)
    return table[[*labels, *(name for name in table if name not in labels)]]


def _overall_covariance(moments: Controlled, means: np.ndarray) -> np.ndarray:
    """The products count their own replicates, as a checkpoint of version 0.1 lacks them."""
    products = moments.tally.sums.get(OVERALL_PRODUCTS, np.full((len(means) + 1,) * 2, np.nan))
    products = products / products[0, 0]
    own = moments.tracked(OVERALL, products[0, 1:])
    return moments.covariance(own.at(slice(None), None), own.at(None), products[1:, 1:])


def differences(moments: Controlled, fittings: list[Fitting]) -> pd.DataFrame:
    """Of each overall figure, between every two arms or estimators on the same replicates."""
    values = [
        moments.tracked(f"{i}.{it}").mean[..., -1] for i in range(len(fittings)) for it in COMPARED
    ]
    means = np.hstack(values)
    slopes, found = iter(np.eye(len(means))), []
    for fitting in fittings:
        of_loss, names = next(slopes), fitting.plan.interval_names
        loss, own = of_loss @ means or np.nan, [("relative_mse", "", of_loss @ means, of_loss)]
        for name, _ in fitting.plan.mse:
            ratio = (slope := next(slopes)) @ means / loss
            own.append(("relative_bias", name, ratio, (slope - ratio * of_loss) / loss))
        for figure, name in itertools.product(("coverage", "relative_length"), names):
            own.append((figure, name, (slope := next(slopes)) @ means, slope))
        found += [(it[0], fitting.labels | {"estimator": it[1]}, *it[2:]) for it in own]
    covariance, rows = _overall_covariance(moments, means), []
    for (figure, labels, value, slope), other in itertools.combinations(found, 2):
        if figure == other[0]:
            gap = slope - other[3]
            row = (
                labels | {f"other_{name}": it for name, it in other[1].items()} | {"figure": figure}
            )
            error = float(moments.tally.error_from(gap @ covariance @ gap))
            rows.append(row | {"value": value - other[2], "mc_se": error})
    keys = [*fittings[0].labels, "estimator"]
    return pd.DataFrame(
        rows, columns=[*keys, *(f"other_{it}" for it in keys), "figure", "value", "mc_se"]
    )
