"""Rao and Yu's moments, predictive boxplots and the bootstrap means of a discontinuity."""

import io

import dense
import numpy as np
import pandas as pd
import panels
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from panels import OPTIONS, RHO, SERIES, quietly
from posterior import Posterior
from scipy import linalg, stats
from synthetic import FORMULA, areas, arrays, fay_herriot
from test_discontinuity import COLUMNS, wide

import jaxsae
from jaxsae import plots
from jaxsae._inference.nuts import Chains


class DenseMoments(dense.Dense):
    """The two regressions, after an explicit whitening of each area's observed periods."""

    def forms(self):
        """Matrices A with E y'Ay = theta + tr(AR)."""
        series, constant = (self._V(unit) - self.R for unit in np.eye(2))
        whiten = np.linalg.inv(np.linalg.cholesky(series))
        levels = linalg.orth(whiten @ constant)
        residuals = []
        for part in (linalg.null_space(levels.T).T @ whiten, levels.T @ whiten):
            directions, sizes, _ = np.linalg.svd(part @ self.X)
            rest = directions[:, (sizes > 1e-9).sum() :].T @ part
            residuals.append(rest.T @ rest)
        within, between = residuals
        of_u = within / np.sum(within * series)
        return of_u, (between - np.sum(between * series) * of_u) / np.sum(between * constant)

    def untruncated(self):
        return np.array([self.y @ A @ self.y - np.sum(A * self.R) for A in self.forms()])

    def _C(self, theta, information):
        products = [A @ self._V(theta) for A in self.forms()]
        return np.array([[2 * np.sum(a * b.T) for b in products] for a in products])


ROWS = SERIES.rows.assign(known=lambda rows: np.sin(rows.index))
ROWS["y"] += ROWS["known"]


def dense_moments(rows):
    X = np.stack([np.ones(SERIES.shape), np.nan_to_num(SERIES.grid(rows["x"]))], axis=-1)
    y = SERIES.grid(rows["y"] - rows["known"])
    return DenseMoments(panels.rao_yu, y, X, SERIES.sampling(rows))


def by_moments(rows, correlation=panels.SAMPLING_CORRELATION, **options):
    given = OPTIONS | {"rho": RHO, "sampling_correlation": correlation}
    return quietly(jaxsae.RaoYu("y ~ x + offset(known)", rows, **given).fit, "moment", **options)


@pytest.mark.parametrize("x", [ROWS["x"], np.cos(ROWS.index // 5)], ids=["by row", "by area"])
def test_moments_match_dense_on_a_ragged_panel(x):
    rows = ROWS.assign(x=x, y=ROWS["y"] + 2 * (x - ROWS["x"]))
    fit, oracle = by_moments(rows), dense_moments(rows)
    theta, found = oracle.untruncated(), fit.variance_parameters.iloc[:2]
    assert_allclose(found["estimate"], theta, rtol=1e-8)
    assert_allclose(found["se"] ** 2, np.diag(oracle._C(theta, None)), rtol=1e-8)
    expected = oracle.mse(theta, "reml", None)
    expected["estimate"] = oracle.predict(theta) + SERIES.grid(ROWS["known"])
    for name, values in expected.items():
        assert_allclose(fit.estimates[name], values.ravel()[ROWS.index], rtol=1e-6, err_msg=name)
    change = fit.contrast({2014: 1, 2013: -1}).sort_values("area")
    expected = oracle.mse(theta, "reml", None, np.array([[0, 0, -1, 1, 0]]))
    assert_allclose(change["mse"], expected["mse"][:, 0], rtol=1e-6)


def test_a_negative_variance_is_truncated_after_both_are_solved_for():
    rows = ROWS.assign(se=3 * ROWS["se"])
    rows["y"] += 8 * np.cos(rows.index // 5)
    sigma2_u, sigma2_v = dense_moments(rows).untruncated()
    assert sigma2_u < 0 < sigma2_v
    fit = by_moments(rows)
    assert_allclose(panels.parameters(fit), [0, sigma2_v, RHO], rtol=1e-8)
    assert "sigma2_u = 0" in fit.notes[0]


def test_simulated_moments_have_no_bias_and_their_stated_variance():
    truth = {"sigma2_u": 2.0, "sigma2_v": 12.0}  # too far from zero to be truncated
    options = {"parameters": truth, "mse": (), "intervals": (), "replicates": 2000}
    found = jaxsae.simulate(by_moments(ROWS), **options).parameters.iloc[:2]
    assert (found["bias"].abs() < 3 * found["mc_se"]).all()
    errors = np.sqrt(np.diag(dense_moments(ROWS)._C(np.array([*truth.values()]), None)))
    assert (np.abs(found["rmse"] - errors) < 3 * found["rmse_mc_se"]).all()


def test_the_bootstrap_refits_by_moments():
    fit = by_moments(ROWS)
    found = jaxsae.bootstrap(fit, replicates=1000)
    assert found.failures == 0
    errors = [it.variance_parameters["se"].iloc[0] for it in (found, fit)]
    assert_allclose(*errors, rtol=0.07)
    assert_allclose(found.estimates["mse"].mean(), fit.estimates["mse"].mean(), rtol=0.05)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jaxsae.RaoYu, {}),
        (jaxsae.Dynamic, {"rho": RHO}),
        (jaxsae.RaoYu, {"rho": RHO, "outcome": "k"}),
    ],
)
def test_moments_need_rao_yu_with_a_known_rho(model, options):
    rows = pd.concat([SERIES.rows.assign(k=k) for k in "ab"[: 1 + ("outcome" in options)]])
    with pytest.raises(jaxsae.InputError, match=r"Rao-Yu model .* one outcome with rho= fixed"):
        model(panels.FORMULA, rows, **OPTIONS, **options).fit("moment")


def test_moments_refuse_what_they_cannot_estimate():
    rows = ROWS
    with pytest.raises(jaxsae.InputError, match="information= applies"):
        by_moments(rows, information="ml")
    turn = np.array(panels.YEARS)[rows.index // 5 % 4]
    with pytest.raises(jaxsae.InputError, match="changes within areas"):
        by_moments(rows.assign(y=rows["y"].where(rows["year"] == turn)), correlation=[0.0])
    with pytest.raises(jaxsae.InputError, match="differences between areas"):
        by_moments(rows.assign(y=rows["y"].where(rows["area"].isin(["a05", "a06"]))))


def boxes(fit, **options):
    """The axes, and the five quantiles of each row by its name."""
    ax = Figure().add_subplot()
    assert plots.predictive_boxes(fit, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="svg", dpi=30)
    names, found = [label.get_text() for label in ax.get_yticklabels()], {}
    for kind in range(0, len(ax.collections), 3):
        whiskers, quartiles, medians = ax.collections[kind : kind + 3]
        parts = whiskers.get_segments(), quartiles.get_paths(), medians.get_segments()
        for ends, box, median in zip(*parts, strict=True):
            values = ends[0, 0], box.vertices[0, 0], median[0, 0], box.vertices[1, 0], ends[1, 0]
            found[names[int(ends[0, 1])]] = values
    return ax, pd.DataFrame(found).T


@pytest.mark.parametrize("transform", [None, "log"])
def test_boxes_hold_the_quantiles_of_the_predictive_distribution(transform):
    table = areas()
    table.loc[0, "y"] = np.nan
    y, X, psi = arrays(table)
    given = table.assign(y=np.exp(y), se=np.exp(y) * table["se"]) if transform else table
    fit = quietly(fay_herriot(given.iloc[::-1], transform=transform).fit, "hb", level=0.9)
    ax, drawn = boxes(fit)
    points = drawn.loc[table["area"]].to_numpy().T
    points, noise = np.log(points) if transform else points, np.where(np.isnan(y), 0, psi)
    shares = Posterior(y, X, psi, upper=8.0).expect(
        lambda _, mean, variance: stats.norm.cdf(points, mean[:30], np.sqrt(variance[:30] + noise))
    )
    errors = shares.T - [0.05, 0.25, 0.5, 0.75, 0.95]
    assert np.abs(errors).max() < 0.032  # four standard errors of a median of 4,000 draws
    assert np.abs(errors.mean(0)).max() < 0.006
    rows = fit.estimates.sort_values("estimate", ascending=False)
    assert_allclose([line.get_xdata() for line in ax.lines], rows[["direct", "estimate"]].T)
    assert len(ax.collections[3].get_segments()) == 1


@pytest.mark.slow
def test_boxes_of_an_outcome_and_of_a_contrast(monkeypatch):
    """With chains that stand still, every predictive distribution is normal."""
    still = Chains(np.full((4, 1000, 1), 2.0), np.zeros((4, 1000), bool))
    monkeypatch.setattr("jaxsae._results.nuts_fit.sample", lambda *_: still)
    rows = panels.Panel(2 * np.eye(2), np.eye(2), survey=["new", "old"]).rows
    options = {"area": "area", "outcome": "survey", "se": "se", "outcome_correlation": 0.6}
    model = jaxsae.MultivariateFayHerriot("y ~ x", rows, covariance="scalar", **options)
    fit, change = quietly(model.fit, "nuts"), {"old": 1, "new": -1}
    for given, table in [
        ({"outcome": "old"}, fit.estimates.query("survey == 'old'")),
        ({"contrast": change}, quietly(fit.contrast, change).dropna(subset="estimate")),
    ]:
        drawn = quietly(boxes, fit, **given)[1].rename(index=lambda name: name[:3])
        assert len(drawn) == len(table)
        spread = np.hypot(table["se"], table["direct_se"].fillna(0))
        shares = stats.norm.cdf(drawn.loc[table["area"]].T, table["estimate"], spread)
        assert np.abs(shares.T - [0.025, 0.25, 0.5, 0.75, 0.975]).max() < 0.032
    with pytest.raises(jaxsae.InputError, match="no outcome 'web'"):
        plots.predictive_boxes(fit, outcome="web")


def test_boxes_refuse_other_fits_and_unknown_outcomes():
    model = fay_herriot(areas())
    with pytest.raises(jaxsae.InputError, match='needs a fit by "hb" or "nuts"'):
        plots.predictive_boxes(by_moments(ROWS))
    with pytest.raises(jaxsae.InputError, match="several outcomes"):
        plots.predictive_boxes(model.fit("hb"), outcome="y")


@pytest.mark.slow
def test_bootstrap_means_match_a_loop_of_fits():
    rng, table = np.random.default_rng(0), wide().iloc[::-1].copy()
    table.loc[3, "y"] = np.nan
    copies = [
        table[["area"]].assign(
            replicate=number,
            y=rng.normal(table["y"], table["se"]),
            se=table["se"] * rng.uniform(0.8, 1.2, 30),
            x1=rng.normal(table["x1"], table["x1_se"]),
        )
        for number in range(12)
    ]
    copies[0]["y"] = np.nan  # fails
    copies[1].loc[5, "y"] = np.nan  # misses an area
    given = {"replicate_estimates": pd.concat(copies), "uncertainty": "bootstrap"}
    found = quietly(jaxsae.discontinuity, FORMULA, table, **COLUMNS, **given)
    assert found.failures == 1

    def figures(rows):
        fit = fay_herriot(rows.assign(x2=table["x2"])).fit("hb")
        model = fit.estimates["estimate"]
        values = np.column_stack([rows["x1"], model, rows["x1"] - model, rows["y"]])
        return values.ravel(), [panels.parameters(fit)[0], fit.caic]

    (originals, own), loop = figures(table), [figures(copy) for copy in copies[1:]]
    values, parameters = pd.DataFrame([it[0] for it in loop]), np.array([it[1] for it in loop])
    means = found.bootstrap_means
    assert list(means["area"]) == list(table["area"].repeat(4))
    assert list(means["quantity"][:4]) == [
        "regular",
        "alternative",
        "discontinuity",
        "alternative_direct",
    ]
    expected = [originals, values.mean(), values.std(ddof=0)]
    assert_allclose(means[["original", "mean", "se"]].T, expected, atol=1e-3)
    expected = [own, parameters.mean(0), np.median(parameters, axis=0)]
    assert_allclose(found.bootstrap_parameters.T, expected, rtol=1e-3)
    amd = (means["mean"] - means["original"]).abs()[2::4].mean()
    assert f"{amd:.5g}" in found.summary()
    plain = jaxsae.discontinuity(FORMULA, table, **COLUMNS)
    assert plain.bootstrap_means is plain.bootstrap_parameters is None
