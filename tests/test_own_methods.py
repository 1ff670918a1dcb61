"""A researcher's own method, and the design MSE, against SciPy and finite differences."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import FORMULA, OPTIONS, RHO, SERIES, quietly
from related import GRAPH, adjacency, leroux, sample
from scipy import optimize
from synthetic import areas, arrays, fay_herriot

import jaxsae

TABLE = areas()
TABLE.loc[4, ["y", "se"]] = np.nan
Y, X, PSI = arrays(TABLE)
SEEN = ~np.isnan(Y)


def observed_best(y):
    """Given the variance, the coefficients are by least squares with squared shrinkage weights."""

    def at(sigma2):
        shrinkage = (PSI / (sigma2 + PSI))[SEEN]
        beta = np.linalg.lstsq(X[SEEN] * shrinkage[:, None], y[SEEN] * shrinkage, rcond=None)[0]
        misfit = (shrinkage * (y - X @ beta)[SEEN]) ** 2
        return (misfit + 2 * sigma2 * shrinkage).sum(), beta

    options = {"bounds": (0, 20), "options": {"xatol": 1e-10}}
    sigma2 = optimize.minimize_scalar(lambda it: at(it)[0], **options).x
    beta = at(sigma2)[1]
    return sigma2, beta, X @ beta + np.nan_to_num(sigma2 / (sigma2 + PSI) * (y - X @ beta))


@pytest.fixture(scope="module")
def obp():
    return fay_herriot(TABLE).fit("obp", draws=100)


def test_the_observed_best_predictor_matches_scipy(obp):
    sigma2, beta, estimate = observed_best(Y)
    assert obp.method == "obp"
    assert_allclose(obp.variance_parameters["estimate"], sigma2, 1e-5)
    assert_allclose(obp.coefficients["estimate"], beta, 1e-5)
    assert_allclose(obp.estimates["estimate"], estimate, 1e-6)
    assert_allclose(jaxsae.bootstrap(obp, replicates=100).estimates["mse"], obp.estimates["mse"])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_it_does_not_depend_on_the_unit(obp, unit):
    scaled = fay_herriot(TABLE.assign(y=Y * unit, se=TABLE["se"] * unit)).fit("obp", draws=100)
    assert_allclose(
        scaled.estimates[["estimate", "se"]] / unit, obp.estimates[["estimate", "se"]], 1e-5
    )


@pytest.mark.slow
def test_it_is_saved_and_added_up(obp, tmp_path):
    obp.save(tmp_path / "fit")
    total = jaxsae.aggregate(jaxsae.load(tmp_path / "fit"), weights=1.0).iloc[0]
    assert total["estimate"] == pytest.approx(obp.estimates["estimate"].sum())
    assert 1 < total["mse"] / obp.estimates["mse"].sum() < 3


@pytest.mark.slow
def test_a_study_refits_it(obp):
    study = jaxsae.simulate(
        obp, mse={"y": lambda it, _: jnp.nan_to_num(it.direct)}, replicates=20, keep=True
    )
    kept = study.kept[0]["obp"]
    assert_allclose(kept["estimate"], [observed_best(y)[2] for y in kept["mse_y"]], 1e-5)


@pytest.mark.slow
def test_an_objective_of_the_variances_alone_keeps_least_squares(tmp_path):
    method = jaxsae.Method(objective=lambda at: -1e6 * at.restricted_loglik, name="again")
    model = quietly(jaxsae.RaoYu, FORMULA, SERIES.rows, rho=RHO, **OPTIONS)
    own, reml = quietly(model.fit, method, draws=20), quietly(model.fit)
    assert_allclose(own.estimates["estimate"], reml.estimates["estimate"], 1e-5)
    assert_allclose(own.coefficients["estimate"], reml.coefficients["estimate"], 1e-5)
    own.save(tmp_path / "fit")
    with pytest.raises(jaxsae.InputError, match="Give the Method 'again'"):
        jaxsae.load(tmp_path / "fit")
    assert jaxsae.load(tmp_path / "fit", method=method).estimates.equals(own.estimates)


def halved(at):
    """Its error depends on the coefficients, so a bootstrap must keep them."""
    return (at.covariates @ at.coefficients + at.estimate - at.synthetic) / 2


@pytest.mark.slow
def test_the_bootstrap_of_a_predictor_counts_its_bias():
    model = fay_herriot(TABLE)
    own, reml = model.fit(jaxsae.Method(predictor=halved), draws=2000), model.fit()
    assert own.method == "halved"
    assert_allclose(own.estimates["estimate"], reml.estimates["estimate"] / 2, 1e-6)
    assert_allclose(own.estimates["mse"], (X @ reml.coefficients["estimate"] / 2) ** 2, atol=2.5)


@pytest.mark.parametrize(
    ("method", "match"),
    [
        (halved, "Say what the function is"),
        (jaxsae.Method(predictor=halved, name="reml"), "built-in"),
        (
            jaxsae.Method(objective=lambda at: (at.direct - at.synthetic) ** 2),
            "not depend on sigma2_v",
        ),
        (jaxsae.Method(objective=lambda at: at.covariates), r"a number or an array.*\(30, 3\)"),
        (jaxsae.Method(objective=lambda at: 1 if at.g1[0] else 0), "not `if`"),
    ],
)
def test_a_faulty_method_is_explained(method, match):
    with pytest.raises(jaxsae.InputError, match=match):
        fay_herriot(TABLE).fit(method)


def test_estimators_that_assume_the_best_predictor_are_refused(obp):
    with pytest.raises(jaxsae.InputError, match="model's own predictor"):
        jaxsae.uncertainty(obp, mse="jackknife")


def assert_is_steins(build, table, method, rows, **options):
    """By differences of whole fits, for some rows of a model with independent errors."""

    def estimate(row, step):
        moved = table.assign(y=table["y"] + step * (np.arange(len(table)) == row))
        return quietly(build(moved).fit, method, **options).estimates["estimate"].iloc[row]

    fit = quietly(build(table).fit, method, **options)
    with pytest.warns(jaxsae.JaxsaeWarning, match="the model's MSE in its place"):
        found = jaxsae.uncertainty(fit, mse=["design", "design_composite", "naive"]).estimates
    for row in rows:
        y, se = table[["y", "se"]].iloc[row]
        slope = (estimate(row, 1e-3) - estimate(row, -1e-3)) / 2e-3
        expected = (found["estimate"].iloc[row] - y) ** 2 + se**2 * (2 * slope - 1)
        assert found["mse_design"].iloc[row] == pytest.approx(expected, abs=2e-4)
    assert (found["mse_design_composite"] > 0).all()
    return fit, found


def test_the_design_mse_differentiates_the_whole_fit():
    fit, found = assert_is_steins(fay_herriot, TABLE, "reml", [0, 7, 29])
    design, own, share = found["mse_design"], fit.estimates["mse"], fit.estimates["g1"] / PSI
    assert design.min() < 0
    assert design[4] == pytest.approx(own[4])
    blend = share * design + (1 - share) * own
    assert_allclose(found["mse_design_composite"], blend.where(blend > 0, own), 1e-6)


def noisy(table):
    table = table.assign(x1_se=0.3)
    return jaxsae.YbarraLohr(
        "y ~ x1 + x2", table, area="area", se="se", covariate_se={"x1": "x1_se"}
    )


SPATIAL = sample(leroux(0.7, adjacency())).sort_index()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "table", "method", "options"),
    [
        (fay_herriot, TABLE, "hb", {}),
        (fay_herriot, TABLE, "prasad_rao", {}),
        (fay_herriot, TABLE, "obp", {"draws": 10}),
        (fay_herriot, TABLE.assign(y=10 + (Y - 10 - X @ [0, 2, -1]) / 10), "reml", {}),
        (noisy, TABLE, "moment", {}),
        (lambda it: quietly(fay_herriot, it, "y ~ x", neighbours=GRAPH), SPATIAL, "reml", {}),
    ],
    ids=["hb", "prasad_rao", "obp", "boundary", "noisy covariates", "spatial"],
)
def test_so_it_does_for_every_method(build, table, method, options):
    assert_is_steins(build, table, method, [0, 7], **options)


@pytest.mark.slow
def test_it_is_unbiased_for_a_contrast_with_correlated_errors():
    rows = sample(np.eye(60), 2).fillna({"y": 10.0, "se": 1.0})
    options = {"area": "area", "outcome": "year", "se": "se", "outcome_correlation": 0.6}
    model = jaxsae.MultivariateFayHerriot("y ~ x", rows, **options)
    truth = {"parameters": {"sigma2_v": 0.5, "correlation": 0.9}, "contrast": {0: 1, 1: -1}}
    study = jaxsae.simulate(model, mse="design", replicates=4000, reduce_variance=True, **truth)
    bias = study.overall.set_index("figure").loc["relative_bias"]
    assert abs(bias["value"]) < 3.5 * bias["mc_se"] < 0.08


@pytest.mark.slow
def test_its_report_leaves_out_what_belongs_to_the_likelihood(obp, tmp_path):
    jaxsae.report(obp, tmp_path / "fit.html")
    assert "Likelihood of" not in (tmp_path / "fit.html").read_text("utf-8")
    with pytest.raises(jaxsae.InputError, match="own predictor"):
        obp.crv()
