"""Discontinuities against the 2013 paper's equations and plain loops; Ybarra-Lohr; planning."""

import io

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from synthetic import areas
from typer.testing import CliRunner

import jaxsae
from jaxsae._cli import app

pytestmark = pytest.mark.filterwarnings("ignore:sigma2_v is estimated at zero")

FORMULA = "y ~ x1 + x2"
COLUMNS = {"area": "area", "se": "se", "regular": "x1", "regular_se": "x1_se"}
NOISY = {"covariate_se": {"x2": "x2_se"}, "covariate_covariance": {("x1", "x2"): "x12"}}


def wide(sigma2=1.0):
    """x1 is the regular survey's estimate, and x2 another one of the same survey."""
    table = areas(0, sigma2=sigma2)
    errors = np.linspace(0.1, 0.3, 30)
    return table.assign(x1_se=errors, x2_se=0.2, x12=0.08 * errors, people=np.arange(1, 31))


def covariances(table):
    C = np.zeros((30, 3, 3))
    C[:, 1, 1], C[:, 2, 2] = table["x1_se"] ** 2, table["x2_se"] ** 2
    C[:, 1, 2] = C[:, 2, 1] = table["x12"]
    return C


def paper(table, sigma2, Z, C, with_regular):
    """Equations (22) and (19) as printed, with 1 / (sigma2 + psi) as the weights in T."""
    y, psi = table["y"].fillna(0).to_numpy(), table["se"].to_numpy() ** 2
    w = table["y"].notna().to_numpy() / (sigma2 + psi)
    gamma, T_inverse = sigma2 * w, np.linalg.inv(Z.T * w @ Z)
    beta, H = T_inverse @ (Z.T @ (w * y)), Z @ T_inverse @ Z.T * w
    B = (np.eye(30) - H)[..., None] * beta + (w * (y - Z @ beta))[:, None] * (Z @ T_inverse)[
        :, None
    ]
    variance = gamma**2 * psi + 2 * gamma * (1 - gamma) * np.diag(H) * psi
    variance += (1 - gamma) ** 2 * (np.einsum("ijk,jkl,ijl->i", B, C, B) + H**2 @ psi)
    return variance, (1 - gamma) * np.einsum("iik,ik->i", B, with_regular)


@pytest.mark.parametrize(("method", "scale"), [("hb", 1), ("reml", 1), ("reml", 5)])
def test_analytic_errors_match_the_papers_equations(method, scale):
    table = wide().assign(se=lambda t: scale * t["se"]).sample(frac=1, random_state=0)
    table.loc[3, "y"] = np.nan
    found = {
        kind: jaxsae.discontinuity(
            FORMULA, table, method=method, uncertainty=kind, **COLUMNS, **NOISY
        )
        for kind in ["design", "model"][: 1 + (scale == 1)]
    }
    fit, C = found["design"].fit, covariances(table)
    sigma2 = fit.variance_parameters["estimate"].item()
    assert (sigma2 == 0) == (scale == 5)
    Z = np.column_stack([np.ones(30), table[["x1", "x2"]]])
    variance, covariance = paper(table, sigma2, Z, C, C[:, 1])
    for kind, result in found.items():
        own = variance if kind == "design" else fit.estimates["mse"]
        assert_allclose(result.estimates["mse"], C[:, 1, 1] + own - 2 * covariance, rtol=1e-8)
        assert_allclose(result.estimates["estimate"], table["x1"] - fit.estimates["estimate"])
        assert_allclose(result.estimates["direct"], table["x1"] - table["y"])


def test_a_transformed_covariate_is_linearised_and_standardising_changes_nothing():
    table = wide()
    found = jaxsae.discontinuity("y ~ scale(x1) + np.exp(x1)", table, method="reml", **COLUMNS)
    x, slopes = table["x1"], np.column_stack([np.zeros(30), np.ones(30), np.exp(table["x1"])])
    with_regular = slopes * table[["x1_se"]].to_numpy() ** 2
    Z, C = np.column_stack([np.ones(30), x, np.exp(x)]), with_regular[..., None] * slopes[:, None]
    variance, covariance = paper(table, found.fit._fitted.theta[0], Z, C, with_regular)
    expected = table["x1_se"] ** 2 + variance - 2 * covariance
    assert_allclose(found.estimates["mse"], expected, rtol=1e-6)


def test_a_negative_model_variance_is_zero_and_flagged():
    table = wide().assign(se=lambda t: 5 * t["se"], x1_se=3.0)
    with pytest.warns(jaxsae.JaxsaeWarning, match="negative"):
        found = jaxsae.discontinuity(FORMULA, table, method="reml", uncertainty="model", **COLUMNS)
    assert found.estimates["truncated"].any()
    assert list(found.estimates["truncated"]) == list(found.estimates["se"] == 0)


def test_replicates_made_elsewhere_match_a_plain_loop():
    table, rng = wide(), np.random.default_rng(0)
    copies = [
        table[["area", "y", "se", "x1"]].assign(
            replicate=number,
            y=rng.normal(table["y"], table["se"]),
            se=table["se"] * rng.uniform(0.8, 1.2),
            x1=rng.normal(table["x1"], table["x1_se"]),
        )
        for number in range(12)
    ]
    breaks = []
    for copy in copies:
        X = np.column_stack([np.ones(30), copy["x1"], table["x2"]])
        breaks.append(copy["x1"] - dense.fay_herriot(copy["y"], X, copy["se"] ** 2).estimate)
    given = {"replicate_estimates": pd.concat(copies).sample(frac=1), "uncertainty": "bootstrap"}
    for scale, factor in [(None, 1), (11 / 12, 11)]:
        found = jaxsae.discontinuity(
            FORMULA, table, method="reml", replicate_scale=scale, **COLUMNS, **given
        )
        assert_allclose(found.estimates["mse"], factor * np.var(breaks, axis=0), rtol=1e-4)
    given["replicate_estimates"] = given["replicate_estimates"].iloc[1:]
    with pytest.raises(jaxsae.InputError, match="one row for every area"):
        jaxsae.discontinuity(FORMULA, table, method="reml", **COLUMNS, **given)


@pytest.mark.slow
def test_the_bootstrap_of_microdata_matches_a_plain_loop():
    rng = np.random.default_rng(0)
    table, sizes = wide(), {"old": 20, "new": 8}
    units = {}
    for name, n in sizes.items():
        z = rng.normal(size=(30, n))
        values = table[["x1"]].to_numpy() + (name == "new") * table[["x2"]].to_numpy() + z
        units[name] = values + rng.normal(size=(30, 1)) * 0.5 + rng.normal(size=(30, n)), z

    def greg(values, z):
        """With area dummies and a population mean of zero for z, the slope is the within one."""
        dz, dy = z - z.mean(1, keepdims=True), values - values.mean(1, keepdims=True)
        weights = 1 / z.shape[1] - z.mean(1).sum() * dz / (dz**2).sum()
        return (weights * values).sum(1), weights, dz, dy

    def plain_replicate():
        picks = {name: rng.integers(n, size=(30, n)) for name, n in sizes.items()}
        drawn = {k: [np.take_along_axis(it, picks[k], 1) for it in units[k]] for k in sizes}
        old, (new, weights, dz, _) = greg(*drawn["old"])[0], greg(*drawn["new"])
        own = np.eye(30)[..., None] * (drawn["new"][0] - new[:, None])
        own -= own.mean(2, keepdims=True)
        residuals = own - (own * dz).sum((1, 2), keepdims=True) / (dz**2).sum() * dz
        psi = (1 - 8 / 1000) * 8 * (weights * residuals).var(2, ddof=1).sum(1).mean()
        X = np.column_stack([np.ones(30), old, table["x2"]])
        return old - dense.fay_herriot(new, X, np.full(30, psi), grid_points=8).estimate

    totals = {f"area[{area}]": 1000 for area in table["area"]} | {"z": 0}
    samples = [
        jaxsae.direct(
            pd.DataFrame(
                {
                    "area": table["area"].repeat(sizes[name]),
                    name: values.ravel(),
                    "z": z.ravel(),
                    "N": 1000,
                }
            ),
            name,
            area="area",
            stratum_size="N",
            calibrate="0 + area + z",
            totals=totals,
            pooled=name == "new",
        )
        for name, (values, z) in units.items()
    ]
    found = jaxsae.discontinuity(
        "new ~ old + x2",
        table[["area", "x2"]],
        area="area",
        regular="old",
        method="reml",
        uncertainty="bootstrap",
        samples=samples,
        replicates=8000,
    )
    with pytest.raises(jaxsae.InputError, match="cannot use the one given for 'x2'"):
        jaxsae.discontinuity(
            "new ~ old + x2",
            table,
            area="area",
            regular="old",
            samples=samples,
            uncertainty="bootstrap",
            covariate_se={"x2": "x2_se"},
        )
    assert_allclose(found.estimates["regular"], greg(*units["old"])[0])
    ratios = found.estimates["mse"] / np.var([plain_replicate() for _ in range(1000)], axis=0)
    assert found.failures == 0
    assert_allclose(ratios, 1, atol=3.5 * np.sqrt(2 / 1000 + 2 / 8000))
    assert ratios.mean() == pytest.approx(1, abs=0.035)


@pytest.fixture(scope="module")
def routes():
    table = wide().assign(y=lambda t: t["y"] + 20, x1=lambda t: t["x1"] + 25)
    options = {"method": "reml", "covariance": "diagonal", **COLUMNS}
    return table, *(
        jaxsae.discontinuity(FORMULA, table, route=it, **options)
        for it in ("univariate", "bivariate")
    )


def test_the_diagonal_bivariate_route_is_two_fay_herriot_fits(routes):
    table, univariate, bivariate = routes
    X = np.column_stack([np.ones(30), table["x2"]])
    old, new = (
        dense.fay_herriot(table[y], X, table[se] ** 2) for y, se in [("x1", "x1_se"), ("y", "se")]
    )
    assert list(bivariate.estimates.columns) == list(univariate.estimates.columns)
    assert_allclose(bivariate.estimates["estimate"], old.estimate - new.estimate, rtol=1e-7)
    assert_allclose(bivariate.estimates["alternative"], new.estimate, rtol=1e-7)
    assert_allclose(bivariate.estimates["mse"], old.mse + new.mse, rtol=0.01)


def test_the_bivariate_route_predicts_an_area_without_a_regular_estimate(routes):
    table = routes[0].copy()
    table.loc[4, ["x1", "x1_se"]] = np.nan
    options = {"route": "bivariate", "method": "reml", "covariance": "diagonal", **COLUMNS}
    found = jaxsae.discontinuity(FORMULA, table, **options).estimates
    X = np.column_stack([np.ones(30), table["x2"]])
    assert_allclose(
        found["regular"], dense.fay_herriot(table["x1"], X, table["x1_se"] ** 2).estimate
    )


def test_the_comparison_follows_its_definitions(routes):
    table, univariate, bivariate = routes
    found = univariate.compare(bivariate, weights="people").set_index(["route", "quantity"])
    relative = 100 * (table["y"] - bivariate.estimates["alternative"]) / table["y"]
    gain = 100 * (table["se"] - bivariate.estimates["alternative_se"]) / table["se"]
    row = found.loc["bivariate", "alternative"]
    assert_allclose(
        [row["mrd"], row["amrd"], row["mrdse"]],
        [relative.mean(), relative.abs().mean(), gain.mean()],
    )
    national = np.average(table["x1"] - table["y"], weights=table["people"])
    assert found.loc["direct", "discontinuity"]["national"] == pytest.approx(national)
    assert "Discontinuities" in bivariate.summary()


def test_adjusting_a_series_matches_monte_carlo(routes):
    result = routes[1]
    series = pd.DataFrame({"area": "a002", "year": [1, 2], "old": [20.0, 30.0], "old_se": 0.5})
    row, rng = result.estimates.loc[2], np.random.default_rng(0)
    variances = row["regular_se"] ** 2, row["alternative_se"] ** 2
    covariance = np.diag(variances) + (sum(variances) - row["mse"]) / 2 * (1 - np.eye(2))
    regular, alternative = rng.multivariate_normal(
        [row["regular"], row["alternative"]], covariance, 10**5
    ).T
    old = rng.normal(series[["old"]], 0.5, (2, 10**5))
    for method, draws in [
        ("additive", old - regular + alternative),
        ("ratio", old * alternative / regular),
    ]:
        found = result.adjust(series, value="old", se="old_se", method=method)
        assert_allclose(
            found[["adjusted", "adjusted_se"]].T, [draws.mean(1), draws.std(1)], rtol=0.01
        )
    with pytest.raises(jaxsae.InputError, match="'elsewhere'"):
        result.adjust(series.assign(area="elsewhere"), value="old", se="old_se")


def test_the_command_gives_the_librarys_tables(routes, tmp_path):
    table, univariate, bivariate = routes
    table.to_csv(path := tmp_path / "run.csv", index=False)
    command = ["discontinuity", str(path), "--formula", FORMULA, "--method", "reml"]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in COLUMNS.items()]
    for options, column, expected in [
        ([], "se", univariate.estimates),
        (["--compare", "--covariance", "diagonal"], "mrdse", univariate.compare(bivariate)),
        (["--adjust", str(path)], "adjusted", univariate.adjust(table, value="x1", se="x1_se")),
    ]:
        found = pd.read_csv(io.StringIO(CliRunner().invoke(app, command + options).stdout))
        assert_allclose(found[column], expected[column])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"x1_se": np.nan}, {}, "'x1_se'.*missing"),
        ({"x12": 5.0}, NOISY, "not positive semi-definite in area 'a000'"),
        ({}, {"uncertainty": "bootstrap"}, "needs replicate_estimates"),
        ({}, {"route": "bivariate", "uncertainty": "design"}, "must be one of 'model'"),
        ({}, {"transform": "log"}, "does not take 'transform'"),
        ({}, {"covariate_se": {"people": "x2_se"}}, "formula lacks"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(jaxsae.InputError, match=message):
        jaxsae.discontinuity(FORMULA, wide().assign(**changes), **COLUMNS, **options)


def ybarra_lohr(y, X, psi, C, used):
    w = used * 1.0
    for _ in range(300):
        beta = np.linalg.solve(X.T * w @ X - np.tensordot(w, C, 1), X.T @ (w * y))
        noise = C @ beta @ beta
        sigma2 = max(used @ ((y - X @ beta) ** 2 - psi - noise) / (used.sum() - 3), 0)
        w = used / (sigma2 + psi + noise)
    gamma = (sigma2 + noise) / (sigma2 + noise + psi)
    return gamma * y + (1 - gamma) * (X @ beta), gamma * psi, beta


@pytest.mark.slow
def test_ybarra_lohr_matches_a_plain_jackknife():
    table = wide()
    errors = {"x1": "x1_se", "x2": "x2_se"}
    model = jaxsae.YbarraLohr(
        FORMULA, table, area="area", se="se", **NOISY | {"covariate_se": errors}
    )
    fit, X = model.fit(), np.column_stack([np.ones(30), table[["x1", "x2"]]])
    data = table["y"].to_numpy(), X, table["se"].to_numpy() ** 2, covariances(table)
    estimate, g1, beta = ybarra_lohr(*data, np.ones(30))
    estimates, g1s, _ = map(
        np.array, zip(*(ybarra_lohr(*data, 1 - it) for it in np.eye(30)), strict=True)
    )
    mse = g1 + 29 / 30 * ((g1 - g1s).sum(0) + ((estimates - estimate) ** 2).sum(0))
    assert_allclose(fit.estimates[["estimate", "mse"]].T, [estimate, mse], rtol=1e-6)
    assert_allclose(fit.coefficients["estimate"], beta, rtol=1e-7)
    assert "jackknife" in fit.summary()
    with pytest.raises(jaxsae.InputError, match="as large as its spread"):
        jaxsae.YbarraLohr(
            FORMULA,
            table.assign(x1_se=2.0),
            area="area",
            se="se",
            **NOISY | {"covariate_se": errors},
        ).fit()


@pytest.mark.slow
def test_the_planned_allocation_matches_scipy(routes):
    table, _, bivariate = routes
    unit, population = np.geomspace(5, 400, 30), 30.0 * table["people"].to_numpy()
    options = {"unit_variance": unit, "budget": 3000, "population": population, "minimum": 20}
    options |= {
        name: dict(zip(table["area"], options[name], strict=True))
        for name in ("unit_variance", "population")
    }
    plan = jaxsae.plan_parallel_run(bivariate, discontinuity=2.0, **options)
    new, old = bivariate.fit.variance_parameters["estimate"]
    X = np.column_stack([np.ones(30), table["x2"]])

    def error(sigma2, psi):
        oracle = dense.Dense(lambda theta: theta[None], np.zeros((30, 1)), X[:, None], psi[:, None])
        parts = oracle.mse(np.array([sigma2]), "reml", "reml")
        return (parts["g1"] + parts["g2"] + parts["g3"])[:, 0]

    regular = error(old, table["x1_se"].to_numpy() ** 2)

    def anticipated(sizes):
        return regular + error(new, unit * (1 / sizes - 1 / population))

    optimal = plan.areas.query("allocation == 'optimal'")
    sizes = optimal["sample_size"].to_numpy()
    best = optimize.minimize(
        lambda n: 1e4 * anticipated(n).mean(),
        sizes,
        bounds=[(20, size) for size in population],
        constraints=optimize.LinearConstraint(np.ones(30), 3000, 3000),
        options={"maxiter": 15},
    )
    assert (sizes >= 20).all() and (sizes <= population).all()  # noqa: PT018
    assert list(plan.allocations["sample_size"]) == [3000] * 3
    assert_allclose(optimal["mse"], anticipated(sizes), rtol=1e-6)
    assert optimal["mse"].mean() == pytest.approx(best.fun / 1e4, rel=1e-4)
    assert optimal["mse"].mean() < 0.99 * plan.allocations["mean_mse"].iloc[1:].min()
    assert_allclose(optimal["power"], stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, 4 / optimal["mse"]))
    with pytest.raises(jaxsae.InputError, match="at least 600"):
        jaxsae.plan_parallel_run(bivariate, discontinuity=2.0, **options | {"budget": 500})


@pytest.mark.parametrize("route", ["univariate", "bivariate"])
@pytest.mark.parametrize("formula", ["np.log(y) ~ np.log(x1)", "log(y) ~ x2", "100 * y ~ x2"])
def test_two_scales_are_not_subtracted(formula, route):
    table = wide().assign(x1=lambda it: it["x1"] + 10)
    with pytest.raises(jaxsae.InputError, match="would mix two scales"):
        jaxsae.discontinuity(formula, table, route=route, **COLUMNS)


def test_a_computed_response_on_the_regular_surveys_scale():
    table = wide().assign(x1=lambda it: it["x1"] + 10, share=lambda it: it["y"] / 100)
    found, expected = (
        jaxsae.discontinuity(formula, table, method="reml", **COLUMNS).estimates
        for formula in ("I(100 * share) ~ x1 + x2", FORMULA)
    )
    assert_allclose(found[["estimate", "mse"]], expected[["estimate", "mse"]], rtol=1e-7)
