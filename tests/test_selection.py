"""Selection against hbsae and against plain loops of fits."""

import io
import json

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import KEYS, RHO, SERIES, rao_yu, rao_yu_fit
from synthetic import areas, arrays, fay_herriot, reference
from typer.testing import CliRunner

import jaxsae
from jaxsae._cli import app

COLUMNS = {"area": "area", "se": "se"}
CANDIDATES = ["noise", "x2", "group", "x1"]


def wide(seed=0):
    """x1, x2 and the factor matter; `noise` does not."""
    table = areas(seed, sigma2=2.0).assign(group=list("abc") * 10)
    noise = np.random.default_rng(seed + 100).normal(size=30)
    return table.assign(y=table["y"] + 4.0 * (table["group"] == "b"), noise=noise)


def choose(table=None, formula="y ~ 1", candidates=CANDIDATES, **options):
    table = wide() if table is None else table
    return jaxsae.select(formula, table, candidates=candidates, **COLUMNS, **options)


@pytest.mark.parametrize("name", ["fh_milk_hb", "fh_saipe_hb"])
def test_criteria_match_hbsae(shared, name):
    case, model = reference(shared, name)
    fit = model.fit("hb")
    assert fit.caic == pytest.approx(case["caic"], abs=0.05)
    assert fit.caic.effective_parameters == pytest.approx(case["effective_df"], abs=0.025)
    assert fit.crv(exact=False) == pytest.approx(case["cv_fixed_variance"], rel=1e-3)


@pytest.mark.parametrize("strategy", ["annual", "pooled", "average", "reference"])
def test_strategies_match_hbsae(shared, strategy):
    case = json.loads((shared / "reference" / "selection_cps.json").read_text())
    rows = pd.read_csv(shared / "data" / case["data"]).query(case["query"])
    options = {"area": "state", "se": "poverty_se", "edition": "year", "strategy": strategy}
    found = jaxsae.select(case["formula"], rows, candidates=case["candidates"], **options)
    if strategy == "annual":
        assert found.selected == {int(year): it["selected"] for year, it in case["annual"].items()}
        expected = [value for it in case["annual"].values() for value in it["caic"]]
    else:
        chosen = case["annual"]["2008"] if strategy == "reference" else case[strategy]
        assert found.selected == chosen["selected"]
        expected = chosen["caic"]
    assert_allclose(found.path["value"], expected, atol=0.05)


@pytest.mark.parametrize(("method", "outlier"), [("hb", 0), ("hb", 1e4), ("reml", 0)])
def test_exact_crv_is_a_plain_loop_of_refits(method, outlier):
    table = areas(sigma2=3.0)
    table.loc[2, "y"] = np.nan
    table.loc[5, "y"] += outlier
    fit, sampled = fay_herriot(table).fit(method), table.dropna()
    predictions = [
        fay_herriot(table.assign(y=table["y"].drop(row))).fit(method).estimates["estimate"][row]
        for row in sampled.index
    ]
    weights = 1 / (fit.variance_parameters["estimate"].item() + sampled["se"] ** 2)
    expected = np.average((sampled["y"] - predictions) ** 2, weights=weights)
    assert fit.crv() == pytest.approx(expected, rel=1e-6)


def test_the_caic_of_a_temporal_model_matches_the_dense_hat_matrix():
    fit, oracle = rao_yu_fit(), SERIES.dense(rao_yu)
    theta = fit.variance_parameters["estimate"].to_numpy()[:2]
    RP = oracle.R @ oracle._P(theta)
    errors, freedom = RP @ oracle.y, len(RP) - np.trace(RP)
    expected = np.linalg.slogdet(2 * np.pi * oracle.R)[1] + errors @ np.linalg.solve(
        oracle.R, errors
    )
    assert_allclose(
        [fit.caic, fit.caic.effective_parameters], [expected + 2 * freedom, freedom], 1e-7
    )


def test_a_temporal_selection_scores_as_its_fits_do():
    table = SERIES.rows
    options = {**KEYS, "se": "se", "rho": RHO, "sampling_correlation": [0.4, 0.15]}
    found = jaxsae.select("y ~ 1", table, candidates=["x"], model=jaxsae.RaoYu, **options)
    assert found.formula == "y ~ x"
    assert found.path["value"].iloc[-1] == pytest.approx(rao_yu_fit().caic, abs=1e-5)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_every_trial_matches_the_closed_form(criterion):
    table, found = wide(), choose(criterion=criterion)
    assert set(found.selected) == {"x1", "x2", "group"}
    for step, term, value in found.trials[["step", "term", "value"]].to_numpy():
        terms = [*found.selected[: step - 1], term] if step else []
        X = pd.get_dummies(table.assign(one=1)[["one", *terms]], drop_first=True).to_numpy(float)
        loglik = dense.fay_herriot(table["y"], X, table["se"] ** 2, "ml").loglik
        price = 2 if criterion == "aic" else np.log(30)
        assert value == pytest.approx(price * (X.shape[1] + 1) - 2 * loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("criterion", "of_fit", "tolerance"),
    [
        ("caic", lambda fit: fit.caic, 1e-5),
        ("crv", lambda fit: fit.crv(), 1e-5),
        ("crv_fixed", lambda fit: fit.crv(exact=False), 1e-5),
        ("waic", lambda fit: fit.waic, 3e-3),  # the fit's comes from draws
    ],
)
def test_a_path_ends_at_the_criterion_of_its_fit(criterion, of_fit, tolerance):
    found = choose(candidates=["x1", "x2"], criterion=criterion)
    assert found.selected == ["x1", "x2"]
    fit = fay_herriot(wide()).fit("hb", draws=10_000)
    assert found.path["value"].iloc[-1] == pytest.approx(of_fit(fit), rel=tolerance)


def test_the_standard_error_rule_stops_sooner():
    plain, strict = (choose(candidates=["x1", "x2"], criterion=it) for it in ("waic", "waic_se"))
    first = plain.path.iloc[1]
    assert plain.path["value"][0] - first["value"] < first["se"]
    assert (len(plain.selected), strict.selected) == (2, [])


def test_forced_and_collinear_terms_and_no_compilation_for_a_step(compilations):
    table = wide().rename(columns={"x2": "x 2 (%)"}).assign(copy=lambda t: 2 * t["x1"] + 1)
    options = {"formula": "y ~ x1", "candidates": ["copy", "group", "x 2 (%)"]}
    with pytest.warns(jaxsae.JaxsaeWarning, match="'copy' was skipped: it is collinear"):  # noqa: PT031
        choose(table, max_terms=0, **options)
        compilations.clear()
        found = choose(table, **options)
    assert not compilations
    assert found.formula == "y ~ x1 + group + `x 2 (%)`"


def test_candidates_are_compared_on_the_same_rows():
    extra = wide(1).iloc[[0]].assign(area="a004x", noise=np.nan)
    table = pd.concat([wide()[:5], extra, wide()[5:]], ignore_index=True)
    with pytest.raises(jaxsae.InputError, match=r"'noise' is missing.*a004x"):
        choose(table, criterion="aic")
    with pytest.warns(jaxsae.JaxsaeWarning, match="compared without 1 row"):
        found = choose(table, criterion="aic", missing_covariates="exclude")
    y, _, psi = arrays(wide())
    expected = dense.fay_herriot(y, np.ones((30, 1)), psi, "ml")
    assert found.path["value"][0] == pytest.approx(4 - 2 * expected.loglik)


def test_principal_components_span_the_candidates():
    table = wide().assign(y=lambda t: t["y"] + 3 * t["x1"])
    found = choose(table, candidates=["x1", "x2"], components=2)
    assert_allclose(np.abs(found.loadings), np.sqrt(0.5))
    assert set(found.selected) == {"PC1", "PC2"}
    expected = fay_herriot(table).fit("hb").estimates["estimate"]
    assert_allclose(found.apply(table).estimates["estimate"], expected)


def test_frequencies_tell_signal_from_noise():
    found = choose(criterion="bic").frequencies(replicates=40).set_index("term")["frequency"]
    assert found["x1"] > 0.9
    assert 0 < found["noise"] < 0.4


def test_editions():
    table = pd.concat([wide(seed).assign(year=2000 + seed) for seed in (1, 0)]).sample(
        frac=1, random_state=0
    )
    found = choose(table, candidates=["x1", "x2"], edition="year")
    first = fay_herriot(wide(0)).fit("hb").estimates
    in_2000 = found.estimates.query("year == 2000").sort_index()
    assert list(found.estimates["area"]) == list(table["area"])
    assert_allclose(in_2000["estimate"], first["estimate"])
    assert_allclose(found.apply(wide(0)).estimates["estimate"], first["estimate"])
    assert found.settling().loc[2000].to_dict() == {"x1": 1, "x2": 2}
    compared = found.compare().set_index(["strategy", "edition"])
    row = compared.loc["average", 2000]
    mrcv = 100 * (first["direct_se"] / first["direct"] / first["cv"] - 1).mean()
    bias = 100 * (first["estimate"].sum() / first["direct"].sum() - 1)
    assert_allclose(
        [row["mean_se"], row["mrcv"], row["national_bias"]], [first["se"].mean(), mrcv, bias]
    )
    stacked = table.assign(area=range(60))
    pooled = fay_herriot(stacked, "y ~ C(year) + x1 + x2").fit("hb")
    assert_allclose(
        compared.loc["pooled", "sigma2_v"], pooled.variance_parameters["estimate"].item()
    )
    moved = pooled.estimates[table["year"] == 2000].sort_index()["estimate"] / first["estimate"] - 1
    assert compared.loc["pooled", 2000]["mrd"] == pytest.approx(100 * moved.abs().mean())


def test_editions_may_lack_areas():
    table = pd.concat([wide(0).assign(year=1), wide(1).iloc[3:].assign(year=2)])
    path = choose(table, criterion="aic", edition="year", strategy="annual").path
    y, _, psi = arrays(wide(1).iloc[3:])
    expected = 4 - 2 * dense.fay_herriot(y, np.ones((27, 1)), psi, "ml").loglik
    assert path.query("edition == 2")["value"].iloc[0] == pytest.approx(expected)


@pytest.mark.slow
def test_bivariate_structures_are_searched():
    first = wide()
    second = first.assign(
        y=first["y"] - 4 * first["x1"] + np.random.default_rng(5).normal(0, 2, 30)
    )
    table = pd.concat([first.assign(mode="a"), second.assign(mode="b")])
    found = choose(table, candidates=["x1"], outcome="mode", criterion="aic")
    assert len(found.path.groupby(["coefficients", "covariance"])) == 6
    assert found.structure == {"coefficients": "separate", "covariance": "full"}
    assert found.path["value"].min() == pytest.approx(found.fit.aic, abs=1e-5)


def test_the_command_writes_the_path(tmp_path):
    wide().to_csv(tmp_path / "in.csv", index=False)
    command = [
        "select",
        str(tmp_path / "in.csv"),
        "--formula",
        "y ~ 1",
        "--area",
        "area",
        "--se",
        "se",
    ]
    result = CliRunner().invoke(
        app, [*command, "--candidates", ",".join(CANDIDATES), "--criterion", "aic"]
    )
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(result.stdout)), choose(criterion="aic").path
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": ["x3"]}, "no column 'x3'"),
        ({"candidates": ["y"]}, "cannot be a candidate"),
        ({"criterion": "waic", "method": "reml"}, "For waic, method"),
        ({"criterion": "aic", "prior_scale": 1.0}, "prior_scale= needs"),
        ({"reference": 1999}, "must be an edition"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        choose(**options)


@pytest.mark.parametrize("method", ["moment", "prasad_rao"])
@pytest.mark.slow
def test_pooled_editions_are_one_fay_herriot_model(method):
    table = pd.concat([areas(seed, 15).assign(year=seed) for seed in (0, 1)], ignore_index=True)
    found = choose(table, candidates=["x1"], edition="year", strategy="pooled", method=method)
    flat = fay_herriot(table.assign(area=range(30)), "y ~ C(year) + x1").fit(method)
    columns = ["estimate", "mse"]
    assert_allclose(found.estimates[columns], flat.estimates[columns], rtol=1e-6)
    assert found.fit.crv() == pytest.approx(flat.crv(), rel=1e-5)
    if method == "moment":
        pooled = found.compare().query("strategy == 'pooled'")["sigma2_v"]
        assert_allclose(pooled, flat.variance_parameters["estimate"].item(), rtol=1e-6)
