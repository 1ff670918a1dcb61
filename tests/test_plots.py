"""What the plots draw, against the tables and against dense NumPy."""

import io

import dense
import numpy as np
import pandas as pd
import panels
import pytest
import studies
import test_discontinuity as redesign
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from synthetic import areas, arrays, fay_herriot
from test_multivariate import SURVEYS, entries, surveys, unstructured
from test_selection import choose, wide

import jaxsae
from jaxsae import plots
from jaxsae._analyses.likelihood_profile import profile

NOT_MATHS = r"$\nonsense{$ and $5"


def draw(plot, *args, **options):
    """Saving lays the text out, which is when mathtext fails."""
    ax = Figure().add_subplot()
    assert plot(*args, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="svg", dpi=30)
    return ax


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def segments(collection):
    return np.array(collection.get_segments())[..., 0]


@pytest.fixture(scope="module")
def fit():
    table = areas().assign(n=np.arange(30) + 5)
    table.loc[0, "y"], table.loc[1, "area"] = np.nan, NOT_MATHS
    return fay_herriot(table.iloc[::-1]).fit()


def test_rows_are_drawn_or_counted(fit):
    rows = fit.estimates
    ax = draw(plots.against_direct, fit)
    assert_allclose(ax.lines[0].get_xydata(), rows[["direct", "estimate"]].dropna())
    assert "29 of 30" in ax.get_xlabel()
    ax = draw(plots.precision, fit, size="n")
    assert_allclose(ax.lines[1].get_xydata().T, [rows.index + 5, rows["cv"]])
    assert legend(ax) == ["Direct (29 of 30 rows)", "Model"]
    ax = draw(plots.precision, fit, measure="se")
    assert_allclose(ax.lines[1].get_xydata(), rows[["direct_se", "se"]])


def test_few_rows_are_named_and_many_ranked(fit):
    ax, rows = draw(plots.estimates, fit), fit.estimates.sort_values("estimate", ascending=False)
    assert [name.replace(r"\$", "$") for name in names(ax)] == list(rows["area"])
    assert_allclose(segments(ax.collections[0]), rows[["lower", "upper"]])
    ax = draw(plots.estimates, pd.concat([rows] * 100))
    assert len(segments(ax.collections[0])) == 3000
    assert len(names(ax)) < 12


def test_without_axes_a_figure_is_made(fit):
    from matplotlib import pyplot

    with pyplot.rc_context():
        pyplot.switch_backend("agg")
        ax = plots.estimates(fit)
        ax.figure.canvas.draw()
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        pyplot.close(ax.figure)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_qq_shows_the_standardised_residuals(fit):
    y, X, psi = arrays(areas().iloc[1:])
    W = np.diag(1 / (psi + fit.variance_parameters["estimate"].item()))
    P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    x, found = draw(plots.qq, fit).lines[0].get_data()
    assert_allclose(found, np.sort(P @ y / np.sqrt(P.diagonal())), atol=1e-7)
    assert_allclose(x, -x[::-1], atol=1e-9)


@pytest.mark.slow
def test_qq_leaves_out_effects_without_variance():
    rows = SURVEYS.rows
    fit = surveys(rows.assign(y=rows["y"].mask(rows["mode"] == "web", rows["y"] * 0)))
    assert fit.variance_parameters["estimate"]["sigma2_v[web]"] == 0
    sampled = rows.dropna()
    others = (sampled["mode"] != "web").sum()
    ax = draw(plots.qq, fit, of="effects")
    assert np.count_nonzero(ax.lines[0].get_ydata()) == len(ax.lines[0].get_ydata()) == others
    assert f"({others} of {len(sampled)} rows)" in ax.get_ylabel()


def test_qq_needs_a_posterior_mean():
    table = areas().assign(y=lambda t: t["y"].where(t.index < 7))
    with pytest.raises(jaxsae.InputError, match="needs the posterior mean"):
        plots.qq(panels.quietly(fay_herriot(table).fit, "hb"))


def restricted_loglik(sigma2):
    y, X, psi = arrays(areas())
    model = dense.Dense(
        lambda theta: np.reshape(theta, (1, 1)), y[:, None], X[:, None], psi[:, None, None]
    )
    return model.loglik(np.array([sigma2]), "reml")


def test_likelihood_and_posterior_of_one_variance():
    model = fay_herriot(areas())
    fit = model.fit()
    values, heights = draw(plots.variance, fit).lines[0].get_data()
    assert_allclose(heights + fit.loglik, [restricted_loglik(it) for it in values], atol=1e-7)
    assert heights[-1] < -4

    def density(value):
        return np.exp(restricted_loglik(value) - fit.loglik)

    values, found = draw(plots.variance, model.fit("hb")).lines[0].get_xydata()[::20].T
    total = integrate.quad(density, 0, 100, points=[1, 5])[0]
    assert_allclose(found, [density(it) / total for it in values], rtol=1e-3)


def test_profile_maximises_over_the_other_variance():
    fit, model = panels.rao_yu_fit(), panels.SERIES.dense(panels.rao_yu)
    ax = draw(plots.variance, fit, "sigma2_v")
    for value, height in ax.lines[0].get_xydata()[::14]:
        best = optimize.minimize_scalar(
            lambda other, value=value: -model.loglik(np.array([other, value]), "reml"),
            bounds=(0, 20),
        )
        assert height + fit.loglik == pytest.approx(-best.fun, abs=1e-5)


def test_profile_of_a_later_variance_in_a_covariance_matrix():
    fit = surveys(SURVEYS.rows)
    model, theta = SURVEYS.dense(unstructured, separate=True), entries(fit)
    values, logliks = profile(fit._fitted, fit.variance_parameters.index[2], 2.0)
    bounds = [(0.7 * it, 1.4 * it) if it > 0 else (1.4 * it, 0.7 * it) for it in theta]
    place = np.searchsorted(values, 1.1 * theta[2])
    bounds[2], theta[2] = (values[place],) * 2, values[place]
    assert logliks[place] == pytest.approx(model.maximise("ml", bounds, [theta])[1], abs=1e-5)
    assert logliks.max() == pytest.approx(fit.loglik, abs=1e-6)
    with pytest.raises(jaxsae.InputError, match="has no profile"):
        draw(plots.variance, fit, fit.variance_parameters.index[-1])


def test_series_is_in_order_of_time():
    fit = panels.rao_yu_fit()
    rows = fit.estimates.query("area == 'a05'").sort_values("year")
    ax = draw(plots.series, fit, "a05")
    assert_allclose(ax.lines[0].get_xydata(), rows[["year", "estimate"]])
    with pytest.raises(jaxsae.InputError, match="no area 'b'"):
        plots.series(fit, "b")


def test_chains_and_predictive_checks():
    fit = panels.quietly(fay_herriot(areas()).fit, "nuts")
    chains = [line.get_ydata() for line in draw(plots.trace, fit).lines[:4]]
    assert_allclose(chains, fit.draws["variance_parameters"][..., 0])
    density, edges, _ = draw(plots.variance, fit).patches[0].get_data()
    assert density @ np.diff(edges) == pytest.approx(1, abs=0.005)
    p_values = fit.predictive_checks().iloc[0]
    observed, replicated = draw(plots.predictive_check, fit).lines[0].get_data()
    assert np.mean(replicated >= observed) == p_values["T1"]
    ax = draw(plots.predictive_check, fit, "T2")
    assert ax.lines[0].get_xdata()[0] == areas()["y"].max()
    assert f"p = {p_values['T2']:.3f}" in legend(ax)[1]


def test_discontinuities_that_exclude_zero_stand_out():
    table = redesign.wide().assign(y=lambda t: t["y"] - 9)
    result = jaxsae.discontinuity(redesign.FORMULA, table, **redesign.COLUMNS)
    clear = result.estimates.query("lower * upper > 0").sort_values("estimate", ascending=False)
    assert 0 < len(clear) < 30
    ax = draw(plots.discontinuities, result)
    assert_allclose(segments(ax.collections[1]), clear[["lower", "upper"]])


def test_selection_path():
    selection = choose()
    ax = draw(plots.selection_path, selection)
    assert_allclose(ax.lines[0].get_xdata(), selection.path["value"])
    assert names(ax)[1:-1] == [f"+ {term}" for term in selection.selected]
    table = pd.concat([wide(seed).assign(year=2000 + seed) for seed in (0, 1)])
    annual = choose(table, candidates=["x1", "x2"], edition="year", strategy="annual")
    ax = draw(plots.selection_path, annual)
    assert_allclose(ax.lines[1].get_xdata(), annual.path.query("edition == 2001")["value"])


def test_bias_and_coverage_by_scenario():
    study = studies.study(parameters={"sigma2_v": [1.0, 0.5]})
    for plot, table, figure in [
        (plots.bias, study.mse, "relative_bias"),
        (plots.coverage, study.intervals, "coverage"),
    ]:
        ax = draw(plot, study)
        assert names(ax)[1].startswith("sigma2_v=0.5, reml")
        assert_allclose(ax.lines[1].get_xdata(), table.query("sigma2_v == 0.5")[figure])
        overall = study.overall.loc[study.overall["figure"] == figure, "value"]
        assert_allclose(ax.lines[2].get_xdata().astype(float), overall)
    assert ax.lines[-1].get_xdata()[0] == study.level == 0.95
    ax = draw(plots.bias, study, of="parameters")
    assert_allclose(ax.lines[0].get_xdata().astype(float), study.parameters["bias"])


@pytest.mark.parametrize("name", plots.__all__)
def test_a_wrong_kind_of_result_is_refused(name):
    with pytest.raises(jaxsae.InputError, match=f"plots.{name} needs"):
        getattr(plots, name)(
            0 if name == "map" else areas(), *["a001"] * (name in ("series", "map"))
        )


def test_wrong_options_are_refused(fit):
    for plot, options, message in [
        (plots.trace, {}, "not a fit by 'reml'"),
        (plots.series, {"area": "a002"}, "time="),
        (plots.variance, {"parameter": "rho"}, "sigma2_v"),
        (plots.precision, {"size": "people"}, "people"),
        (plots.estimates, {"ax": Figure()}, "one matplotlib Axes"),
    ]:
        with pytest.raises(jaxsae.InputError, match=message):
            plot(fit, **options)
