"""Every model with every analysis, plot and the report. docs/what-works.md lists the refusals."""

import functools
import html
import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import related
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from panels import series
from scipy import stats
from synthetic import squares
from test_report import Document

import jaxsae
from jaxsae import plots
from jaxsae.core._compile import compiled

pytestmark = pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")


def exchangeable(parameters, times):
    return parameters["sigma2"] * (1 + jnp.eye(len(times)))


def lognormal(mean, size):
    from numpyro.distributions import LogNormal

    return LogNormal(jnp.log(mean) - 0.5 / size, size**-0.5)


OWN = jaxsae.Effects(exchangeable, {"sigma2": jaxsae.Variance()})
# A new model joins with one line: the periods or outcomes of its table, and its options.
MODELS = {
    "FayHerriot": (1, {}),
    "YbarraLohr": (1, {"covariate_se": {"x": "x_se"}}),
    "MultivariateFayHerriot": (2, {"outcome": "year", "covariance": "full"}),
    "RaoYu": (3, {"time": "year", "rho": 0.3}),
    "Dynamic": (3, {"time": "year", "rho": 0.6}),
    "Superordinate": (3, {"time": "year", "rho": 0.3}),
    "AreaModel": (3, {"time": "year", "effects": OWN}),
    "FayHerriot(region=)": (1, {"region": "region"}),
    "FayHerriot(neighbours=)": (1, {"neighbours": related.GRAPH}),
    'FayHerriot(variances="smoothed")': (1, {"variances": "smoothed", "sample_size": "people"}),
    'FayHerriot(variances="modelled")': (1, {"variances": "modelled", "variance_df": 30}),
    'FayHerriot(distribution="t")': (1, {"distribution": "t", "df": 8}),
    "Binomial": (1, {"trials": "n", "population_size": 400}),
    "Poisson(region=)": (1, {"exposure": "n", "region": "region"}),
    "GeneralisedModel": (1, {"likelihood": lognormal, "link": "log", "size": "n"}),
    "NestedError": (1, {}),
}
SHARED_EFFECTS = {
    "region": 1.5 * related.SAME_REGION,
    "neighbours": 1.5 * related.leroux(0.8, related.adjacency()),
}
QUICK = ("FayHerriot",)
CHANGE = {1: 1, 0: -1}
CHECKS = {}


class Case(NamedTuple):
    name: str
    rows: pd.DataFrame
    options: dict
    fit: jaxsae.Fit


def units_around(rows):
    """Eight in each area, whose mean is its direct estimate."""
    units = rows.dropna(subset="y").sample(frac=1, random_state=0)
    errors = np.random.default_rng(0).normal(size=(8, len(units)))
    errors = (errors - errors.mean(0)) * np.sqrt(8 * (units["se"] ** 2).mean())
    return pd.concat([units.assign(y=units["y"] + it) for it in errors], ignore_index=True)


@functools.cache
def case_of(name):
    periods, options = MODELS[name]
    rows = series(range(periods), 0.3, seed=1).sample(frac=1, random_state=0)
    rows = rows.assign(x_se=0.3, noise=np.cos(rows.index), people=1.0 + rows.index % 7)
    for option in SHARED_EFFECTS.keys() & options:
        shared = np.linalg.cholesky(SHARED_EFFECTS[option] + 1e-9 * np.eye(30))
        rows["y"] += (shared @ np.random.default_rng(1).normal(size=30))[rows.index]
        rows["region"] = related.REGION[rows.index]
    rows.loc[4, ["y", "se"]] = np.nan
    if {"trials", "exposure", "size"} & set(
        options
    ):  # the same effects and errors, a third as large behind a link
        rows["n"], rates = (
            (30 / rows["se"].fillna(1) ** 2).round(),
            np.exp((rows["y"] - rows["y"].mean()) / 3),
        )
        rates = rates / (1 + rates) if "trials" in options else 0.3 * rates
        rows["y"] = rates * (1 if "size" in options else rows["n"])
    if name == "NestedError":
        model = jaxsae.NestedError("y ~ x", units_around(rows), area="area", means=rows)
        return Case(name, rows, {"area": "area"}, model.fit())
    options = {"area": "area", **({} if "n" in rows else {"se": "se"}), **options}
    return Case(
        name, rows, options, getattr(jaxsae, name.partition("(")[0])("y ~ x", rows, **options).fit()
    )


@functools.cache
def posterior_of(name):
    scale = 1.0 if "neighbours" in name else None
    return case_of(name).fit.model.fit("nuts", chains=1, draws=300, warmup=200, prior_scale=scale)


@functools.cache
def study_of(name):
    return jaxsae.simulate(case_of(name).fit, replicates=128)


@functools.cache
def selection_of(name):
    case = case_of(name)
    model = type(case.fit.model)
    options = {"candidates": ["x"], "method": case.fit.method, **case.options}
    return jaxsae.select("y ~ 1", case.rows, model=model, **options)


def checks(name):
    return functools.partial(CHECKS.setdefault, name)


def is_normal(case):
    return case.fit._fitted.spec.law is None


def mean_ratio(mse, fit):
    return (mse / fit.estimates["mse"]).mean()


def lines(plot, *given, **options):
    return [it.get_xydata() for it in plot(*given, ax=Figure().add_subplot(), **options).lines]


@checks("bootstrap")
def _(case):
    found = jaxsae.bootstrap(case.fit, replicates=128)
    assert found.failures == 0
    assert mean_ratio(found.estimates["mse"], case.fit) == pytest.approx(1, abs=0.07)


@checks("uncertainty")
def _(case):
    found = jaxsae.uncertainty(case.fit, mse=["naive", "jackknife"]).estimates
    assert mean_ratio(found["mse_jackknife"], case.fit) == pytest.approx(1, abs=0.05)
    assert 0.88 < mean_ratio(found["mse_naive"], case.fit) < 1


@checks("simulate")
def _(case):
    study = study_of(case.name)
    overall = study.overall.set_index("figure")
    assert study.failures == 0
    for figure, right in [("relative_bias", 0), ("coverage", 0.95)]:
        assert abs(overall.loc[figure, "value"] - right) < 4 * overall.loc[figure, "mc_se"]


@checks("aggregate")
def _(case):
    """A total of one area is that area, and a mean over all of them is far more precise."""
    expected = case.fit.estimates.sort_index()
    alone = jaxsae.aggregate(case.fit, weights=2, by="area")
    assert_allclose(alone[["estimate", "se"]], 2 * expected[["estimate", "se"]], rtol=1e-7)
    means, by_year = jaxsae.aggregate(case.fit, weights=1, mean=True), case.rows["year"]
    assert_allclose(means["estimate"], expected["estimate"].groupby(by_year).mean())
    # The areas' errors in the coefficients can cancel in a mean. Their other errors cannot.
    own = (expected["mse"] - expected.get("g2", 0)).groupby(by_year).mean()
    if SHARED_EFFECTS.keys() & case.options:  # tests/test_related.py has their dense covariance
        return
    assert (means["mse"] * 30 > own).all()
    assert (means["mse"] * 30 < 1.5 * expected["mse"].groupby(by_year).mean()).all()


@checks("fit.contrast")
def _(case):
    found = case.fit.contrast(CHANGE).set_index("area").sort_index()
    wide = case.fit.estimates.pivot(index="area", columns="year")
    assert_allclose(found["estimate"], wide["estimate"][1] - wide["estimate"][0])
    both = case.fit.contrast({1: 1, 0: 1}).set_index("area").sort_index()
    assert_allclose(found["mse"] + both["mse"], 2 * (wide["mse"][0] + wide["mse"][1]))


@checks("aggregate(contrast=)")
def _(case):
    found = jaxsae.aggregate(case.fit, weights=1, by="area", contrast=CHANGE)
    expected = case.fit.contrast(CHANGE).sort_values("area")[found.columns[1:]]
    assert_allclose(found.iloc[:, 1:], expected, rtol=1e-7)


@checks("benchmark")
def _(case):
    found = jaxsae.benchmark(case.fit, target="x_se", weights="people", mean=True).estimates
    totals = (found["estimate"] * case.rows["people"]).groupby(case.rows["year"]).sum()
    assert_allclose(totals / case.rows.groupby("year")["people"].sum(), 0.3)


@checks("diagnose")
def _(case):
    found = jaxsae.diagnose(case.fit, replicates=99)
    assert found.failures == 0
    assert found.rows["residual"].std() == pytest.approx(1, abs=0.1)
    assert found.rows["residual"].isna().equals(case.rows["y"].isna())
    assert (found.tests["p_value"] > 0.01).all()


@checks("select")
def _(case):
    found = selection_of(case.name)
    assert found.selected == ["x"]
    chosen = found.path.groupby("step")["value"].min()[1]
    assert chosen == pytest.approx(found.fit.caic, rel=1e-6)


@checks("fit.crv")
def _(case):
    def left_out(row):
        rows, options = case.rows.assign(y=case.rows["y"].drop(row)), case.options
        if "sample_size" in options:  # smoothed variances are held fixed
            rows["se"], options = case.fit.estimates["direct_se"], {"area": "area", "se": "se"}
        return type(case.fit.model)("y ~ x", rows, **options).fit().estimates["estimate"][row]

    found, sampled = case.fit.crv(), case.fit.estimates.dropna()
    errors = sampled["direct"] - [left_out(row) for row in sampled.index]
    if not is_normal(case):
        fitted = case.fit._fitted
        weights = compiled(static=0)(lambda *it: it[0].residuals(it[1]).precision)
        weights = weights(fitted.engine, fitted.theta)[sampled.index, 0]
        assert found == pytest.approx(np.average(errors**2, weights=weights), rel=1e-3)
        assert case.fit.crv(exact=False) == pytest.approx(found, rel=0.1)
        return
    carried = 0.3 * case.fit.coefficients["estimate"]["x"] * ("covariate_se" in case.options)
    theta = case.fit.variance_parameters["estimate"].to_numpy()
    G = theta[-1] * np.eye(30) + theta[0] * related.SAME_REGION * ("region" in case.options)
    G = (
        theta[0] * related.leroux(theta[1], related.adjacency())
        if "neighbours" in case.options
        else G
    )
    V = G[np.ix_(sampled.index, sampled.index)] + np.diag(carried**2 + sampled["direct_se"] ** 2)
    variances = 1 / np.diag(np.linalg.inv(V))
    assert found == pytest.approx(np.average(errors**2, weights=1 / variances), rel=1e-5)


@checks("plan_parallel_run")
def _(case):
    options = {"unit_variance": 20, "budget": 1500, "discontinuity": 1, "alternative": 1}
    found = jaxsae.plan_parallel_run(case.fit, **options).allocations
    assert list(found["cost"]) == [1500, 1500]
    assert found["mean_mse"]["optimal"] <= found["mean_mse"]["equal"] < 20 / 50 + 0.8**2


@checks("fit.save")
def _(case, folder):
    case.fit.save(folder / "fit.jaxsae", columns="people", microdata=case.name == "NestedError")
    loaded = jaxsae.load(
        folder / "fit.jaxsae", **{it: case.options.get(it) for it in ("effects", "likelihood")}
    )
    assert loaded.summary() == case.fit.summary()
    for analysis in (
        lambda fit: fit.estimates,
        lambda fit: jaxsae.bootstrap(fit, replicates=128).estimates,
        lambda fit: jaxsae.aggregate(fit, weights="people"),
        lambda fit: jaxsae.simulate(fit, replicates=128).areas,
        lambda fit: fit.model.fit().estimates,
    ):
        pd.testing.assert_frame_equal(analysis(loaded), analysis(case.fit), check_exact=True)


@checks('fit("nuts")')
def _(case):
    found, plug_in = posterior_of(case.name).estimates, case.fit.estimates
    if "neighbours" in case.options:  # thirty areas leave spatial_rho too open for a plug-in
        plug_in = related.leroux_posterior(case.rows).loc[found.index]
    assert ((found["estimate"] - plug_in["estimate"]).abs() < 0.2 * plug_in["se"]).all()
    assert (found["mse"] / plug_in["mse"]).mean() == pytest.approx(1, abs=0.07)


@checks("plots.against_direct")
def _(case):
    expected = case.fit.estimates[["direct", "estimate"]].dropna()
    assert_allclose(lines(plots.against_direct, case.fit)[0], expected)


@checks("plots.estimates")
def _(case):
    assert_allclose(
        lines(plots.estimates, case.fit)[1][::-1, 0], np.sort(case.fit.estimates["estimate"])
    )


@checks("plots.map")
def _(case):
    rows = case.fit.estimates[case.rows["year"] == 0]
    chosen = {option: 0 for option in ("time", "outcome") if option in case.options}
    ax = plots.map(case.fit, squares(rows["area"]), ax=Figure().add_subplot(), **chosen)
    drawn = [it.get_array() for it in ax.collections if it.get_array() is not None]
    assert_allclose(drawn[0], rows["direct"].dropna())
    assert_allclose(drawn[1], rows["estimate"])


@checks("plots.precision")
def _(case):
    drawn = lines(plots.precision, case.fit, size="people", measure="se")[1]
    assert_allclose(drawn.T, [case.rows["people"], case.fit.estimates["se"]])


@checks("plots.qq")
def _(case):
    quantiles, values = lines(plots.qq, case.fit)[0].T
    assert len(values) == case.rows["y"].count()
    assert stats.linregress(quantiles, values).slope == pytest.approx(1, abs=0.1)


@checks("plots.series")
def _(case):
    drawn = lines(plots.series, case.fit, "a01")[0]
    expected = case.fit.estimates.query("area == 'a01'").sort_values("year")
    assert_allclose(drawn, expected[["year", "estimate"]])


@checks("plots.variance")
def _(case):
    values, heights = lines(plots.variance, case.fit)[0].T
    assert heights.max() == pytest.approx(0, abs=1e-5)
    assert values[heights.argmax()] == case.fit.variance_parameters["estimate"].iloc[0]


@checks("plots.trace")
def _(case):
    fit = case.fit if case.name == "YbarraLohr" else posterior_of(case.name)
    assert_allclose(lines(plots.trace, fit)[0][:, 1], fit.draws["variance_parameters"][0, :, 0])


@checks("plots.predictive_check")
def _(case):
    fit = case.fit if case.name == "YbarraLohr" else posterior_of(case.name)
    observed, replicated = lines(plots.predictive_check, fit)[0].T
    assert np.mean(replicated >= observed) == fit.predictive_checks()["T1"].iloc[0]
    counted = case.rows["y"].count() / len(fit.predictive_checks())
    assert replicated.mean() == pytest.approx(counted, rel=0.08)  # a chi-squared variable


@checks("plots.predictive_boxes")
def _(case):
    fit = case.fit if case.name == "YbarraLohr" else posterior_of(case.name)
    drawn = plots.predictive_boxes(fit, ax=Figure().add_subplot()).collections[2::3]
    medians = np.sort([line[0, 0] for kind in drawn for line in kind.get_segments()])
    rows = fit.estimates.query("year == 0") if "outcome" in case.options else fit.estimates
    step = (0.5 / case.rows["n"]).mean() if {"trials", "exposure"} & set(case.options) else 0
    assert (
        np.abs(medians - np.sort(rows["estimate"])).mean() < 0.1 * rows["direct_se"].mean() + step
    )


@checks("plots.bias")
def _(case):
    study = study_of(case.name)
    assert_allclose(lines(plots.bias, study)[0][:, 0], study.mse["relative_bias"])


@checks("plots.coverage")
def _(case):
    study = study_of(case.name)
    assert_allclose(lines(plots.coverage, study)[0][:, 0], study.intervals["coverage"])


@checks("plots.selection_path")
def _(case):
    found = selection_of(case.name)
    assert_allclose(lines(plots.selection_path, found)[0][:, 0], found.path["value"][:2])


@checks("report")
def _(case, folder):
    jaxsae.report(case.fit, folder / "fit.html")
    page = html.unescape((folder / "fit.html").read_text("utf-8"))
    shown = Document(page).table("Every row")["estimate"].astype(float).to_numpy()
    assert (np.abs(shown - case.fit.estimates["estimate"]) < 0.1 * case.fit.estimates["se"]).all()
    assert "Passed at the 5% level: convergence" in page
    assert "Not checked: the residuals" not in page
    assert "QQ plot of the residuals" in page
    assert page.count("<img") == page.count("<figure")


def refusals():
    page = (Path(__file__).parents[1] / "docs" / "what-works.md").read_text("utf-8")
    rows = [line.split("|")[1:3] for line in page.splitlines() if line.startswith("| `")]
    listed = [[re.findall("`(.*?)`", cell) for cell in row] for row in rows]
    return {(model, analysis) for names, models in listed for analysis in names for model in models}


def test_every_model_analysis_and_plot_is_crossed():
    members = {name: getattr(jaxsae, name) for name in jaxsae.__all__}
    models = {
        name
        for name, it in members.items()
        if isinstance(it, type) and issubclass(it, jaxsae.Model)
    }
    assert models == {"Model", *(it.partition("(")[0] for it in MODELS)}
    functions = {name for name, it in members.items() if callable(it) and name.islower()}
    of_no_model = {"direct", "discontinuity", "pool_variances", "plots.discontinuities"}
    of_no_model |= {"enable_compilation_cache", "read_table", "write_table", "load"}
    of_no_model |= {"read_neighbours", "smooth_variances", "plots.smoothing"}
    assert functions | {f"plots.{it}" for it in plots.__all__} <= of_no_model | CHECKS.keys()
    assert refusals() <= {(model, analysis) for model in {*MODELS, *models} for analysis in CHECKS}


@pytest.mark.parametrize("analysis", CHECKS)
@pytest.mark.parametrize(
    "model", [pytest.param(it, marks=() if it in QUICK else pytest.mark.slow) for it in MODELS]
)
def test_pair(model, analysis, tmp_path):
    check, case = CHECKS[analysis], case_of(model)
    given = (case, tmp_path)[: check.__code__.co_argcount]
    if not {(model, analysis), (model.partition("(")[0], analysis)} & refusals():
        return check(*given)
    with pytest.raises(jaxsae.InputError, match="needs"):
        check(*given)
    return None


@pytest.mark.slow
def test_nuts_inside_replicates_agrees_with_quadrature():
    options = {"methods": ["hb", "nuts"], "replicates": 8, "chunk_size": 4, "keep": True}
    study = jaxsae.simulate(case_of("FayHerriot").fit, **options)
    exact, sampled = study.kept[0]["hb"], study.kept[0]["nuts"]
    assert study.failures == 0
    # A chain averages predictions whose variance over sigma2_v is about g3. Of its 200 kept draws,
    # half should count.
    expected = case_of("FayHerriot").fit.estimates["g3"].mean() / 100
    assert 0 < np.mean((sampled["estimate"] - exact["estimate"]) ** 2) < 2 * expected
    assert_allclose(sampled["mse_posterior"], exact["mse_posterior"], rtol=0.12)
