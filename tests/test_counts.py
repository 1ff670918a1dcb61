"""Binomial, Poisson and a researcher's own likelihood, against brute force and lme4."""

import functools
import json

import brute
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import related
from brute import Brute, assert_within, counts, slopes, theta_of
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax
from typer.testing import CliRunner

import jaxsae
from jaxsae._cli import app
from jaxsae.core._latent.count_draws import draw_binomial, draw_poisson
from jaxsae.core._latent.families import BinomialFamily
from jaxsae.core._targets import Target

pytestmark = pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")
ROWS = counts()
Y, N, UNITS = (ROWS[it].to_numpy(float)[:, None] for it in ("y", "n", "N"))
BINOMIAL = Brute(functools.partial(brute.binomial, Y, N), ROWS, expit)
POINTS = np.linspace(-12, 8, 1001)


def binomial(rows=ROWS, formula="y ~ x", **options):
    return jaxsae.Binomial(formula, rows, area="area", trials="n", **options)


def poisson(rows=ROWS, formula="y ~ x", **options):
    return jaxsae.Poisson(formula, rows, area="area", **{"exposure": "n", **options})


def beta(mean, size):
    from numpyro.distributions import BetaProportion

    return BetaProportion(mean, size - 1)


def assert_is_maximum(fit, oracle):
    theta = theta_of(fit)
    assert fit.converged
    assert fit.loglik == pytest.approx(oracle.loglik(theta), abs=1e-6)
    assert_allclose(slopes(oracle.loglik, theta), 0, atol=1e-4)
    assert_allclose(fit.estimates[["estimate", "g1"]].T, oracle.moments(theta), rtol=1e-5)


@pytest.mark.parametrize("name", ["binomial_sids_ml", "poisson_scotland_ml"])
def test_parameters_are_those_of_lme4(shared, name):
    case = json.loads((shared / "reference" / "related" / f"{name}.json").read_text())
    rows = pd.read_csv(shared / "data" / case["data"])
    fit = getattr(jaxsae, case["model"])(case["formula"], rows, **case["arguments"]).fit("ml")
    expected = [case["variance_parameters"]["sigma2_v"], *case["coefficients"]]
    assert_allclose(theta_of(fit), expected, rtol=1e-4)


@pytest.mark.smoke
@pytest.mark.parametrize("scale", [1, 0.37])
def test_a_binomial_fit_maximises_the_integral_even_for_fractional_counts(scale):
    oracle = Brute(functools.partial(brute.binomial, scale * Y, scale * N), ROWS, expit)
    assert_is_maximum(binomial(ROWS.assign(y=scale * Y, n=scale * N)).fit(), oracle)


@pytest.mark.slow
def test_a_poisson_fit_maximises_the_integral_in_any_unit_or_with_an_offset():
    fit = poisson().fit()
    assert_is_maximum(fit, Brute(functools.partial(brute.poisson, Y, N), ROWS, np.exp))
    columns = ["estimate", "se", "lower", "upper"]
    scaled = poisson(ROWS.assign(n=1e9 * N, x=1e-7 * ROWS["x"])).fit()
    assert_allclose(1e9 * scaled.estimates[columns], fit.estimates[columns], rtol=1e-4)
    offset = poisson(formula="y ~ x + offset(log(n))", exposure=1).fit()
    assert_allclose(offset.estimates[columns] / N, fit.estimates[columns], rtol=1e-4)


def test_the_mse_has_the_errors_of_the_coefficients_and_the_variance():
    fit = binomial().fit()
    theta = theta_of(fit)
    information = -slopes(lambda it: slopes(BINOMIAL.loglik, it), theta)
    Q, moves = np.linalg.inv(information[1:, 1:]), slopes(lambda it: BINOMIAL.moments(it)[0], theta)
    along = moves[:, 0] - moves[:, 1:] @ Q @ information[1:, 0]
    variance = fit.variance_parameters["se"].item() ** 2
    assert variance == pytest.approx(np.linalg.inv(information)[0, 0], rel=0.35)
    assert_allclose(fit.estimates["g2"], np.diag(moves[:, 1:] @ Q @ moves[:, 1:].T), rtol=1e-4)
    assert_allclose(fit.estimates["g3"], variance * along**2, rtol=1e-3, atol=1e-9)
    national = moves[:, 1:].sum(0) @ Q @ moves[:, 1:].sum(0) + fit.estimates["g1"].sum()
    assert national < jaxsae.aggregate(fit, weights=1)["mse"].item() < 1.15 * national


def test_equal_rates_put_the_variance_at_zero_and_give_the_pooled_error():
    rows = ROWS.assign(n=40, y=np.where(ROWS["y"].isna(), np.nan, 4))
    with pytest.warns(jaxsae.JaxsaeWarning, match="sigma2_v is estimated at zero"):
        fit = binomial(rows, "y ~ 1").fit()
    assert fit.converged
    assert_allclose(fit.estimates[["estimate", "g2"]], [[0.1, 0.09 / 40 / 28]] * 30, rtol=1e-5)
    assert (fit.estimates["upper"] - fit.estimates["lower"] > 3.9 * fit.estimates["se"]).all()


@functools.cache
def brute_posterior():
    grids = np.arange(0.04, 3, 0.08), np.linspace(-4, -0.5, 50), np.linspace(-1, 2, 45)
    return BINOMIAL.posterior(lambda it: -np.log1p(it**2), *grids, POINTS)


@pytest.mark.slow
def test_the_deterministic_posterior_is_that_of_brute_force():
    fit, (probabilities, theta) = binomial().fit("hb"), brute_posterior()
    assert_within(fit.estimates, brute.summary(expit(POINTS), probabilities), 0.03)
    assert_allclose(theta_of(fit), theta, rtol=0.01)
    draws = fit.draws["estimates"].reshape(-1, 30)
    drawn = pd.DataFrame({"estimate": draws.mean(0), "se": draws.std(0)})
    assert_within(fit.estimates, drawn, 0.07)
    # About as many parameters as the hat matrix has, by another route altogether.
    assert fit.dic.effective_parameters == pytest.approx(fit.caic.effective_parameters, abs=1.5)


@pytest.mark.slow
def test_a_finite_population_has_the_predictive_distribution_of_its_other_units():
    found, probabilities = binomial(population_size="N").fit("hb").estimates, brute_posterior()[0]
    for area, row in found.iterrows():
        cases, size = (0, 0) if np.isnan(Y[area, 0]) else (Y[area, 0], N[area, 0])
        others = np.arange(UNITS[area, 0] - size + 1)
        mass = stats.binom.pmf(others[:, None], others[-1], expit(POINTS)) @ probabilities[area]
        shares = (cases + others) / UNITS[area, 0]
        se = np.sqrt(mass @ (shares - mass @ shares) ** 2)
        assert_allclose([row["estimate"], row["se"]], [mass @ shares, se], atol=0.02 * se)
        for end, tail in [("lower", 0.025), ("upper", 0.975)]:
            allowed = shares[np.searchsorted(mass.cumsum(), [tail - 0.002, tail + 0.002])]
            assert allowed[0] - 1e-12 <= row[end] <= allowed[1] + 1e-12
    assert (found["lower"] == 0).any()


@pytest.mark.slow
def test_a_vast_population_changes_nothing_and_a_census_is_exact():
    plain, columns = binomial().fit("hb").estimates, ["estimate", "se", "lower", "upper"]
    vast = binomial(ROWS.assign(N=1e9), population_size="N").fit("hb").estimates
    assert_within(vast, plain[columns], 0.01)
    whole = binomial(population_size="n").fit("hb").estimates.dropna()
    assert_allclose(whole[["estimate", "lower", "upper"]].T, [whole["direct"]] * 3)
    assert (whole["mse"] < 1e-30).all()


@pytest.mark.slow
def test_nuts_agrees_with_quadrature():
    sampled, exact = binomial().fit("nuts"), binomial().fit("hb")
    assert not sampled.notes
    assert_within(sampled.estimates, exact.estimates[["estimate", "se", "lower", "upper"]], 0.12)
    assert_within(sampled.coefficients, exact.coefficients, 0.2)
    totals = (jaxsae.aggregate(it, weights="N", mean=True) for it in (sampled, exact))
    assert_within(next(totals), next(totals)[["estimate", "se"]], 0.08)


@pytest.mark.slow
def test_few_areas_leave_an_unsampled_rate_with_a_sensible_posterior():
    found = poisson(ROWS.head(9), "y ~ 1").fit("hb").estimates
    assert found["lower"][3] < found["estimate"][3] < found["upper"][3] < 1
    assert found["se"][3] < found["upper"][3]


@pytest.mark.slow
def test_a_handful_of_cases_leaves_totals_and_intervals_sensible():
    rows = ROWS.assign(y=[0] * 24 + [1, 1, 1, 2, 2, np.nan], n=100)
    total = jaxsae.aggregate(poisson(rows, "y ~ 1").fit("hb"), weights="n").iloc[0]
    assert total["lower"] < 7 < total["estimate"] < 9 < total["upper"] < 25
    found = binomial(ROWS.assign(y=[1] * 3 + [0] * 27, n=20), "y ~ 1").fit().estimates
    assert found["upper"][0] < stats.beta.ppf(0.975, 2, 19)  # what its own data alone allow


@pytest.mark.slow
def test_replicates_without_cases_fail_and_are_counted():
    truth = {"parameters": {"sigma2_v": 0.3}, "coefficients": [-5, 0], "replicates": 16}
    assert 0 < jaxsae.simulate(binomial(), methods="hb", **truth).failures < 16


def assert_is_laplace(fit, rows, structure):
    """`structure` gives the effects' covariance from the two variance parameters."""
    density = functools.partial(brute.poisson, *rows[["y", "n"]].to_numpy().T)

    def dense(theta):
        return brute.laplace(
            density, rows, structure(theta), theta[2] + theta[3] * rows["x"].to_numpy()
        )

    theta, free = theta_of(fit), np.append(~fit.variance_parameters["on_boundary"], [True, True])
    assert fit.loglik == pytest.approx(dense(theta)[0], abs=1e-5)
    assert_allclose(slopes(lambda it: dense(it)[0], theta, 2e-3, free), 0, atol=2e-3)

    # Importance sampling gives the exact posterior at theta, whose means the mode overstates.
    _, mode, covariance = dense(theta)
    values, vectors = np.linalg.eigh(structure(theta))
    root, centre = (
        (vectors * np.sqrt(values.clip(0)))[:, values > 1e-9],
        theta[2] + theta[3] * rows["x"],
    )
    back = np.linalg.pinv(root)
    proposal = stats.multivariate_t(
        back @ (mode - centre), back @ covariance @ back.T, df=60, seed=0
    )
    standard = proposal.rvs(200_000)
    eta = centre.to_numpy() + standard @ root.T
    logs = np.nansum(density(eta), 1) - (standard**2).sum(1) / 2 - proposal.logpdf(standard)
    mean, covariance = softmax(logs) @ np.exp(eta), np.cov(np.exp(eta).T, aweights=softmax(logs))
    expected = pd.DataFrame({"estimate": mean, "se": np.sqrt(np.diag(covariance))})
    assert_within(fit.estimates.assign(se=np.sqrt(fit.estimates["g1"])), expected, 0.08)
    ones = np.ones((len(rows), 1), int)
    total = fit._fitted.figures(Target(1.0 * ones[..., None], 0 * ones, np.arange(1)))
    assert total["estimate"].item() == pytest.approx(mean.sum(), abs=0.05 * covariance.sum() ** 0.5)
    assert total["g1"].item() == pytest.approx(covariance.sum(), rel=0.1)


@pytest.mark.slow
def test_nested_counts_have_the_dense_laplace_approximation():
    def structure(theta):
        return theta[0] * related.SAME_REGION + theta[1] * np.eye(30)

    rng = np.random.default_rng(2)
    effects = np.linalg.cholesky(structure([0.6, 0.5])) @ rng.normal(size=30)
    rows = ROWS.assign(y=0 * Y[:, 0] + rng.poisson(N[:, 0] * np.exp(effects - 1.5)))
    fit = poisson(rows, region="region").fit()
    assert not fit.variance_parameters["on_boundary"].any()
    assert_is_laplace(fit, rows, structure)


@pytest.mark.slow
def test_scottish_lip_cancer_with_bym2(shared):
    rows = pd.read_csv(shared / "data" / "scotland_lip.csv").set_axis(
        ["area", "y", "n", "x"], axis=1
    )
    graph = pd.read_csv(shared / "data" / "scotland_lip_adjacency.csv")
    A = related.adjacency(graph.apply(pd.Index(rows["area"]).get_indexer).to_numpy(), len(rows))
    fit = poisson(rows, neighbours=graph, spatial="bym2").fit()
    assert_is_laplace(fit, rows, lambda theta: theta[0] * related.bym2(theta[1], A))


@pytest.mark.slow
def test_a_beta_likelihood_is_one_function():
    rows = ROWS.assign(y=(Y + 0.5) / (N + 1))
    options = {"area": "area", "likelihood": beta, "link": "logit", "size": "n"}
    fit = jaxsae.GeneralisedModel("y ~ x", rows, **options).fit()

    def density(eta):
        return stats.beta.logpdf(rows[["y"]], expit(eta) * (N - 1), expit(-eta) * (N - 1))

    assert_is_maximum(fit, Brute(density, rows, expit))
    with pytest.raises(jaxsae.InputError, match=r"no finite density.*area='a"):
        jaxsae.GeneralisedModel("y ~ x", ROWS.assign(y=Y / N), **options)
    for wrong, message in [(lambda m, n: beta(m / 2, n), "whose mean"), (jnp.add, "NumPyro")]:
        with pytest.raises(jaxsae.InputError, match=message):
            jaxsae.GeneralisedModel("y ~ x", rows, **options | {"likelihood": wrong})


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.3), (7, 0.02), (30, 0.9), (1500, 0.5), (10**6, 5e-4), (None, 3.5)]
)
def test_counts_are_drawn_from_their_distribution(x64, monkeypatch, trials, chance):
    monkeypatch.setattr(jax.random, "uniform", lambda *_, **__: (jnp.arange(200_000) + 0.5) / 2e5)
    key, chances = jax.random.key(0), jnp.full(200_000, chance)
    law = stats.poisson(chance) if trials is None else stats.binom(trials, chance)
    if trials is None:
        drawn = jax.jit(lambda: draw_poisson(key, chances))()
    else:
        drawn = jax.jit(lambda: draw_binomial(key, 0 * chances + trials, chances))()
    values = np.arange(drawn.min() - 1, drawn.max() + 1)
    below = np.searchsorted(np.sort(drawn), values, "right") / len(drawn)
    assert np.abs(below - law.cdf(values)).max() < 1e-4


def test_fractional_trials_keep_their_variance(x64):
    chances = jnp.full(200_000, 0.3)
    drawn = jax.jit(BinomialFamily().draw)(jax.random.key(0), chances, 0 * chances + 2.4)
    assert_allclose([drawn.mean(), drawn.var()], [0.3, 0.21 / 2.4], rtol=0.01)


def changed(**values):
    rows = ROWS.astype({"n": float})
    rows.loc[5, list(values)] = list(values.values())
    return rows


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (changed(y=-1), {}, "negative in 1 row .area='a05'"),
        (changed(y=50), {}, "exceeds trials= in 1 row .area='a05'"),
        (changed(n=np.nan), {}, "trials= is missing or zero for the count of 1 row"),
        (changed(y=1, n=0), {}, "trials= is missing or zero for the count of 1 row"),
        (changed(N=1), {"population_size": "N"}, "less than the sample in 1 row"),
        (ROWS.assign(y=Y / N), {}, "look like rates"),
        (ROWS.assign(y=0), {}, "Every direct estimate is 0 or 1"),
        (
            ROWS.assign(y=Y[:, 0] * (ROWS["region"] != 2)),
            {"formula": "y ~ C(region)"},
            "5 rows .area='a02'.*a coefficient would be infinite",
        ),
    ],
)
def test_bad_counts_are_named(rows, options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        binomial(rows, **options)


def test_no_trials_is_no_sample_and_an_excluded_row_stays_empty():
    expected = binomial(changed(y=np.nan)).fit().estimates
    pd.testing.assert_frame_equal(binomial(changed(y=0, n=0)).fit().estimates, expected)
    found = binomial(changed(x=np.nan), missing_covariates="exclude").fit().estimates
    assert np.isnan(found["estimate"][5])
    assert_allclose(found["mse"].drop(5), expected["mse"].drop(5), rtol=1e-6)


def test_what_counts_cannot_do_says_why():
    with pytest.raises(jaxsae.InputError, match=r"'ml', 'hb', 'nuts'.*behind a link"):
        binomial().fit("reml")
    normal = jaxsae.FayHerriot("y ~ x", ROWS, area="area", se="n")
    with pytest.raises(jaxsae.InputError, match="needs estimates between 0 and 1"):
        jaxsae.simulate(normal, parameters={"sigma2_v": 1}, fitted=binomial())


def test_benchmarked_rates_stay_in_range():
    fit = binomial().fit()
    found = jaxsae.benchmark(fit, target=0.01, weights="N", mean=True).estimates
    assert np.average(found["estimate"], weights=ROWS["N"]) == pytest.approx(0.01)
    assert (found["estimate"] > 0).all()
    assert (found["lower"] >= 0).all()


@pytest.mark.slow
def test_ghana_from_the_file_to_benchmarked_rates(shared):
    rows = jaxsae.read_table(shared / "data" / "ghana_poverty_2017.csv")
    options = {"variance": "variance", "sample_size": "households"}
    rows["n"] = jaxsae.smooth_variances(rows, estimate="poverty", **options)[
        "effective_sample_size"
    ]
    regions = jaxsae.read_table(shared / "data" / "ghana_poverty_2017_regions.csv")
    targets, terms = regions.set_index("region")["poverty"], "noschooling + aghouse + christian"
    arcsine = {"variances": "smoothed", "transform": "arcsine", **options}
    models = [
        jaxsae.Binomial(f"I(poverty * n) ~ {terms}", rows, area="district", trials="n"),
        jaxsae.FayHerriot(f"poverty ~ {terms}", rows, area="district", **arcsine),
    ]
    for model in models:
        options = {"weights": "population", "by": "region", "mean": True}
        found = jaxsae.benchmark(model.fit("hb"), target=targets.to_dict(), **options).estimates
        assert found["estimate"].between(0, 1, "neither").all()
        assert found[["lower", "upper"]].stack().between(0, 1).all()
        poor = (found["estimate"] * rows["population"]).groupby(rows["region"]).sum()
        assert_allclose(poor / rows.groupby("region")["population"].sum(), targets[poor.index])


def test_the_command_line_fits_counts(tmp_path):
    ROWS.to_csv(file := tmp_path / "counts.csv", index=False)
    words = [
        "fit",
        str(file),
        "--formula",
        "y ~ x",
        "--area",
        "area",
        "--out",
        str(tmp_path / "o.csv"),
    ]
    for flags, model in [("binomial --trials n", binomial()), ("poisson --exposure n", poisson())]:
        result = CliRunner().invoke(app, [*words, "--no-checks", "--model", *flags.split()])
        assert result.exit_code == 0, result.output
        found = pd.read_csv(tmp_path / "o.csv")
        assert_allclose(found["mse"], model.fit().estimates["mse"], rtol=1e-6)
