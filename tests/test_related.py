"""Spatial, nested and space-time effects against the dense model and the peers."""

import functools
import io
import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import assert_matches_dense, parameters
from related import (
    AREAS,
    CODES,
    CORRELATIONS,
    GRAPH,
    PAIRS,
    SAME_REGION,
    adjacency,
    dense_of,
    lattice,
    sample,
    sar,
    structure,
)
from synthetic import assert_holds
from typer.testing import CliRunner

import jaxsae
from jaxsae._analyses.diagnostics import describe_rows
from jaxsae._cli import app
from jaxsae._results import related_areas
from jaxsae._results.run_options import describe_model
from jaxsae.core._likelihood import terms_at
from jaxsae.core._targets import CELLS

pytestmark = pytest.mark.filterwarnings("ignore::jaxsae.JaxsaeWarning")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

A, KEYS = adjacency(), {"area": "area", "se": "se"}
LAGS = np.abs(np.arange(3)[:, None] - np.arange(3))


def proper_car(parameters, graph):
    links = graph.adjacency / (graph.weights + graph.identity)  # not finite on any padding
    return graph.row_sums(links) + graph.identity - parameters["alpha"] * links


OWN = jaxsae.Spatial(proper_car, {"alpha": jaxsae.Interval(-1, 1)})


def on_graph(name):
    covariance = lambda t: t[0] * CORRELATIONS[name](t[1], A)  # noqa: E731
    return "FayHerriot", 1, {"neighbours": GRAPH, "spatial": name}, covariance, [4, 0.7]


def over_time(lasting, sigma2_u, rho):
    series = sigma2_u * rho**LAGS / (1 - rho**2)
    return np.kron(lasting, np.ones((3, 3))) + np.kron(np.eye(AREAS), series)


def two_outcomes(t):
    regional, own = (np.array([[a, c], [c, b]]) for a, b, c in (t[:3], t[3:]))
    return np.kron(SAME_REGION, regional) + np.kron(np.eye(AREAS), own)


# The class, its cells and options, the covariance of all cells, and true parameters.
CASES = {name: on_graph(name) for name in CORRELATIONS} | {
    "nested": (
        *("FayHerriot", 1, {"region": "region"}),
        *(lambda t: t[0] * SAME_REGION + t[1] * np.eye(AREAS), [3, 1]),
    ),
    "nested and bym2": (
        *("FayHerriot", 1, {"region": "region", "neighbours": GRAPH, "spatial": "bym2"}),
        *(lambda t: t[0] * SAME_REGION + t[1] * CORRELATIONS["bym2"](t[2], A), [6, 3, 0.6]),
    ),
    "own": (
        *("FayHerriot", 1, {"neighbours": GRAPH, "spatial": OWN}),
        *(lambda t: t[0] * np.linalg.inv(np.diag(A.sum(1) + 1) - t[1] * A), [9, 0.5]),
    ),
    "space-time": (
        *("RaoYu", 3, {"time": "year", "neighbours": GRAPH, "spatial": "sar"}),
        *(lambda t: over_time(t[0] * sar(t[1], A), *t[2:]), [4, 0.6, 1.5, 0.1]),
    ),
    "nested over time": (
        *("RaoYu", 3, {"time": "year", "region": "region", "rho": 0.4}),
        *(lambda t: over_time(t[0] * SAME_REGION + t[2] * np.eye(AREAS), t[1], 0.4), [3, 1, 2]),
    ),
    "nested outcomes": (
        *("MultivariateFayHerriot", 2, {"outcome": "year", "region": "region"}),
        *(two_outcomes, [5, 4, -1, 2, 3, 1]),
    ),
}
QUICK = "sar", "nested"
EACH = [it if it in QUICK else slow(it) for it in CASES]


@functools.cache
def rows_of(name):
    _, cells, _, covariance, truth = CASES[name]
    return sample(covariance(np.array(truth, float)), cells, seed=2)


def fitted(name, method="reml", rows=None, **more):
    kind, cells, options, covariance, truth = CASES[name]
    rows = rows_of(name) if rows is None else rows
    fit = getattr(jaxsae, kind)("y ~ x", rows, **KEYS, **options | more).fit(method)
    theta = parameters(fit)[: len(truth)].copy()
    if name == "nested outcomes":
        theta[[2, 5]] *= np.sqrt(theta[[0, 3]] * theta[[1, 4]])
    return fit, dense_of(rows, covariance, cells), theta


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", EACH)
def test_a_fit_is_that_of_the_dense_model(name, method):
    fit, dense, theta = fitted(name, method)
    assert_matches_dense(fit, dense, theta)
    free = ~fit.variance_parameters["on_boundary"].to_numpy()[: len(theta)]
    assert free[:2].all()
    assert_allclose(dense.score(theta, method)[free], 0, atol=1e-5)


@pytest.mark.parametrize("name", EACH)
def test_totals_and_benchmarks_have_the_covariance_between_areas(name):
    fit, dense, theta = fitted(name)
    rows, (known, g3) = rows_of(name).sort_index(), dense.errors(theta)
    groups = rows.groupby(["region", "year"]).ngroup().to_numpy()
    members = groups == np.arange(groups.max() + 1)[:, None]
    L = members * rows["people"].to_numpy()
    totals = jaxsae.aggregate(fit, weights="people", by="region")
    assert_allclose(totals["estimate"], L @ dense.predict(theta).ravel(), rtol=1e-8)
    assert_allclose(totals["mse"], np.diag(L @ (known + 2 * g3) @ L.T), rtol=1e-6)

    errors = known + 2 * np.diag(np.diag(g3))
    gains = members.T * (errors @ L.T) / np.diag(L @ errors @ L.T)
    targets = (1.02 * totals["estimate"].to_numpy())[groups]
    options = {"weights": "people", "by": "region", "mse": "reduced"}
    labels = totals.iloc[:, : 1 + (dense.cells > 1)].itertuples(index=False, name=None)
    target = {
        it if len(it) > 1 else it[0]: 1.02 * totals["estimate"][i] for i, it in enumerate(labels)
    }
    found = jaxsae.benchmark(fit, target=target, **options).estimates.sort_index()
    assert_allclose(found["adjustment"], gains.sum(1) * targets * 0.02 / 1.02, rtol=1e-6)
    left = np.eye(len(rows)) - gains @ L
    assert_allclose(found["mse"], np.diag(left @ errors @ left.T), rtol=1e-6)


@pytest.mark.parametrize("name", ["sar", slow("nested and bym2"), slow("space-time")])
def test_diagnostics_and_criteria_match_dense_matrices(name):
    fit, dense, theta = fitted(name)
    P, G = dense._P(theta), dense._G(theta)[:, dense.seen]
    found = describe_rows(fit._fitted, np.ones((AREAS, dense.cells)))[0]
    rows = {name: it.ravel()[dense.seen] for name, it in found._asdict().items()}
    assert_allclose(rows["residual"], P @ dense.y / np.sqrt(np.diag(P)), rtol=1e-6)
    effects = G @ P @ dense.y / np.sqrt(np.diag(G @ P @ G.T))
    assert_allclose(rows["effect"], effects[dense.seen], rtol=1e-6)
    assert_allclose(rows["shrinkage"], np.diag(dense._error_map(theta))[dense.seen], rtol=1e-6)
    hat = len(P) - np.trace(dense.R @ P)
    assert fit.caic.effective_parameters == pytest.approx(hat, rel=1e-6)


@pytest.mark.parametrize("name", [slow("space-time"), slow("nested outcomes")])
def test_contrasts_and_their_totals(name):
    fit, dense, theta = fitted(name)
    weights = np.eye(dense.cells)[1] - np.eye(dense.cells)[0]
    known, g3 = dense.errors(theta)
    L = np.kron(np.eye(AREAS), weights)
    errors = L @ (known + 2 * g3) @ L.T
    assert_allclose(fit.contrast({1: 1, 0: -1}).sort_values("area")["mse"], np.diag(errors), 1e-6)
    national = jaxsae.aggregate(fit, weights=1, contrast={1: 1, 0: -1})
    assert_allclose(national["mse"], errors.sum(), rtol=1e-6)


@pytest.mark.parametrize("name", ["sar", slow("bym2"), slow("nested outcomes")])
def test_replicates_are_drawn_with_the_models_covariance(name, x64):
    fit, dense, theta = fitted(name)
    engine, size = jax.tree.map(jnp.asarray, fit._fitted.engine), len(dense.seen)

    @jax.jit
    def draw(key):
        roots = engine.generator(fit._fitted.theta, CELLS)[0]
        return engine.draw(roots, 0 * engine.y, jax.random.normal, key)[0].ravel()[:size]

    draws = np.asarray(jax.vmap(draw)(jax.random.split(jax.random.key(0), 20_000)))
    G = dense._G(theta)
    se = np.sqrt((G**2 + np.outer(np.diag(G), np.diag(G))) / len(draws))
    assert np.abs((draws.T @ draws / len(draws) - G) / se).max() < 4.5


def test_sar_takes_unequal_weights():
    weights = A * np.random.default_rng(0).uniform(0.2, 3, A.shape)
    first, second = np.nonzero(weights)
    graph = pd.DataFrame({"a": CODES[first], "b": CODES[second], "weight": weights[first, second]})
    fit = fitted("sar", neighbours=graph)[0]
    dense = dense_of(rows_of("sar"), lambda t: t[0] * sar(t[1], weights))
    assert_matches_dense(fit, dense, parameters(fit))


@pytest.mark.slow
def test_a_band_of_several_wide_blocks():
    pairs = lattice(12, 19)
    big = adjacency(pairs, 12 * 19)
    rows = sample(3 * sar(0.6, big)).assign(area=lambda it: it.index)
    fit = jaxsae.FayHerriot("y ~ x", rows, **KEYS, neighbours=pd.DataFrame(pairs), spatial="sar")
    dense = dense_of(rows, lambda t: t[0] * sar(t[1], big))
    assert_matches_dense(fit := fit.fit(), dense, parameters(fit))


def test_without_effects_the_correlation_is_zero_and_unidentified():
    rows = rows_of("sar").assign(y=lambda it: it["y"] / 100)
    fit, dense, theta = fitted("sar", rows=rows)
    assert theta.tolist() == [0, 0]
    assert fit.variance_parameters["identified"].tolist() == [True, False]
    assert_matches_dense(fit, dense, theta)


@pytest.mark.parametrize("name", ["sar", slow("leroux"), slow("bym2")])
def test_a_correlation_on_its_bound(name):
    values, vectors = np.linalg.eigh(structure(A))
    smooth = vectors[:, values > 1e-9][:, 0] if name == "bym2" else vectors[:, values < 1e-9].sum(1)
    rows = rows_of(name).assign(y=lambda it: it["x"] + 300 * smooth[it.index] + 0 * it["y"])
    fit, dense, theta = fitted(name, rows=rows)
    assert theta[1] == (1 if name == "bym2" else 0.999)
    assert fit.variance_parameters["on_boundary"]["spatial_rho"]
    expected = dense.mse(theta, "reml", "reml")["mse"].ravel()
    assert_allclose(fit.estimates.sort_index()["mse"], expected, rtol=1e-3)


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_and_an_exact_area(name, unit):
    rows = rows_of(name).copy()
    rows.loc[5, "se"] = 0
    plain, dense, theta = fitted(name, rows=rows)
    scaled = fitted(name, rows=rows.assign(y=unit * (rows["y"] + 1e6), se=unit * rows["se"]))[0]
    assert plain.estimates.loc[5, ["estimate", "mse"]].tolist() == pytest.approx([rows["y"][5], 0])
    assert_allclose(plain.estimates.sort_index()["estimate"], dense.predict(theta).ravel(), 1e-6)
    assert_allclose(scaled.estimates["mse"] / unit**2, plain.estimates["mse"], 1e-5, 1e-10)


def test_a_transform_and_its_total():
    rows = rows_of("sar").assign(y=lambda it: it["y"] / 10, se=lambda it: it["se"] / 10)
    plain, dense, theta = fitted("sar", rows=rows)
    given = rows.assign(y=np.exp(rows["y"]), se=np.exp(rows["y"]) * rows["se"])
    fit = fitted("sar", rows=given, transform="log")[0]
    assert_allclose(fit.estimates["transformed"], plain.estimates["estimate"], rtol=1e-7)
    slopes = (fit.estimates["se"] / plain.estimates["se"]).sort_index()
    known, g3 = dense.errors(theta)
    assert_allclose(
        jaxsae.aggregate(fit, weights=1)["mse"], slopes @ (known + 2 * g3) @ slopes, 1e-6
    )


def test_covariates_areas_and_method_need_no_compilation(compilations):
    fitted("sar")
    compilations.clear()
    rows = rows_of("sar").query("area != 'a07'")
    jaxsae.FayHerriot("y ~ x + people", rows, **KEYS, **CASES["sar"][2]).fit("ml")
    assert not compilations


@pytest.mark.parametrize(
    "name", [slow("sar_states"), slow("nested_south"), slow("sar_texas"), slow("space_time_cps")]
)
def test_reference_case(shared, name):
    case = json.loads((shared / "reference" / "related" / f"{name}_reml.json").read_text())
    rows = pd.read_csv(shared / "data" / case["data"], dtype={"fips": str}).query(case["query"])
    tables = {k: pd.read_csv(shared / "data" / it, dtype=str) for k, it in case["tables"].items()}
    fit = getattr(jaxsae, case["model"])(case["formula"], rows, **case["arguments"], **tables).fit()
    found = fit.estimates
    if "mse" in case:
        found = found.assign(mse=jaxsae.uncertainty(fit, mse="singh").estimates["mse_singh"])
    assert_holds(found, case, case["tolerance"])
    assert list(fit.variance_parameters.index) == list(case["variance_parameters"])
    assert_allclose(parameters(fit), list(case["variance_parameters"].values()), rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial": "sar"}, "needs a graph"),
        ({"neighbours": GRAPH, "spatial": "car"}, "spatial must be"),
        ({"neighbours": pd.DataFrame([["a03", "a11"]])}, "No area with a direct estimate has"),
        ({"region": "area"}, "No 'area' has two areas"),
        ({"region": "year"}, "two or more values"),
        ({"region": "nowhere"}, "nowhere"),
        ({"region": "region", "formula": "y ~ C(region)"}, "already gives each 'region'"),
        ({"spatial": (lambda p, g: g.degree - g.adjacency)}, "not positive definite"),
        ({"spatial": (lambda p, g: jnp.eye(3))}, "entry by entry"),
        ({"spatial": (lambda p, g: p["beta"] * g.degree)}, "KeyError.*alpha"),
    ],
)
def test_refusals(options, message):
    if callable(own := options.get("spatial")):
        options = {"neighbours": GRAPH, "spatial": jaxsae.Spatial(own, OWN.parameters)}
    with pytest.raises(jaxsae.InputError, match=message):
        jaxsae.FayHerriot(table=rows_of("sar"), **KEYS, **{"formula": "y ~ x"} | options)


def test_models_of_independent_areas_say_so():
    rows, own = rows_of("nested outcomes"), {"effects": jaxsae.core.fay_herriot()}
    for model, options in [
        (jaxsae.MultivariateFayHerriot, {"outcome": "year", "neighbours": GRAPH}),
        (jaxsae.YbarraLohr, {"covariate_se": {"x": "people"}, "region": "region"}),
        (jaxsae.AreaModel, own | {"region": "region"}),
    ]:
        with pytest.raises(jaxsae.InputError, match="cannot be used here"):
            model("y ~ x", rows, **KEYS, **options)


def test_every_parameter_has_its_own_name():
    options = {"outcome": "year", "region": 0}
    rows = rows_of("nested outcomes").rename(columns={"region": 0})
    labels = jaxsae.MultivariateFayHerriot("y ~ x", rows, **KEYS, **options)._spec.parameter_labels
    assert list(labels[[2, 5]]) == ["correlation_region[0, 1]", "correlation[0, 1]"]


@pytest.mark.slow
def test_a_selection_keeps_an_excluded_area_in_the_graph_and_compares_editions():
    rows = rows_of("leroux").assign(x=lambda it: it["x"].drop([5, 6]))
    options = {"candidates": ["x"], "neighbours": GRAPH, "missing_covariates": "exclude", **KEYS}
    found = jaxsae.select("y ~ 1", rows, **options)
    assert found.selected == ["x"]
    assert found.path["value"].min() == pytest.approx(found.fit.caic, rel=1e-6)
    editions = pd.concat([rows, rows.assign(year=1, y=-rows["y"])], ignore_index=True)
    compared = jaxsae.select("y ~ 1", editions, edition="year", **options).compare()
    assert list(compared["strategy"].unique()) == ["reference", "annual", "average"]
    assert_allclose(compared["sigma2_v"], parameters(found.fit)[0], rtol=1e-6)


def test_refusals_over_time():
    rows, keys = rows_of("space-time"), KEYS | {"time": "year"}
    with pytest.raises(jaxsae.InputError, match="one constant effect"):
        jaxsae.Dynamic("y ~ x", rows, **keys, neighbours=GRAPH)
    with pytest.raises(jaxsae.InputError, match="one 'region' for each area, and 'a01' has"):
        jaxsae.RaoYu(
            "y ~ x",
            rows.assign(region=rows["region"].drop(4).reindex(rows.index, fill_value=9)),
            **keys,
            region="region",
        )


def test_what_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(related_areas, "_memory", lambda: 8e9)
    size = 30_000
    rows = pd.DataFrame({"area": range(size), "y": np.cos(np.arange(size)), "se": 1.0})
    star = pd.DataFrame({"area": 0, "neighbour": range(1, size)})
    with pytest.raises(jaxsae.InputError, match="GB of memory, and there are 8"):
        jaxsae.FayHerriot("y ~ 1", rows, **KEYS, neighbours=star, spatial="sar")


@pytest.mark.slow
def test_the_order_of_edges_changes_no_draw():
    graphs = GRAPH, pd.DataFrame(CODES[PAIRS[::-1, ::-1]])
    fits = [fitted("leroux", neighbours=it)[0] for it in graphs]
    found = [jaxsae.bootstrap(it, replicates=128).estimates for it in fits]
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize("name", ["sar", slow("leroux")])
def test_the_interpolated_likelihood_of_replicates_is_the_dense_one(name, x64):
    fit, dense, _ = fitted(name)
    engine = fit._fitted.engine
    rotated = fit._fitted.spec.related.rotations(engine).applied(engine.solver.design, engine.y)
    terms = jax.jit(lambda theta: terms_at(replace(engine, solver=rotated), theta))
    rhos = [0, 0.013, 0.37, 0.9, 0.9963, 0.999, *[-0.999, -0.6] * (name == "sar")]
    thetas = [np.array([variance, rho]) for variance in (0, 0.02, 1, 300) for rho in rhos]
    gaps = [terms(it).deviance(restricted=True) + 2 * dense.loglik(it, "reml") for it in thetas]
    assert np.ptp(gaps) < 1e-3  # a hundredth of a standard error is worth 1e-4


def test_morans_i_is_the_textbooks_and_points_to_neighbours():
    rows = sample(4 * sar(0.9, A))
    fit = jaxsae.FayHerriot("y ~ x", rows, **KEYS).fit()
    with pytest.warns(jaxsae.JaxsaeWarning, match="similar residuals.*neighbours="):
        found = jaxsae.diagnose(fit, neighbours=GRAPH)
    z = found.rows["residual"].sort_index().dropna()
    W, z = A[np.ix_(z.index, z.index)], (z - z.mean()).to_numpy()
    assert found.tests["statistic"]["morans_i"] == pytest.approx(
        len(z) / W.sum() * (z @ W @ z) / (z @ z)
    )
    assert "morans_i" not in jaxsae.diagnose(fit).tests.index


@pytest.mark.slow
def test_a_saved_fit_knows_its_own_precision(tmp_path):
    (fit := fitted("own")[0]).save(path := tmp_path / "fit.jaxsae")
    pd.testing.assert_frame_equal(
        jaxsae.load(path, effects=OWN).model.fit().estimates, fit.estimates
    )
    other = jaxsae.Spatial(lambda *given: 2 * proper_car(*given), OWN.parameters)
    for effects, message in [(None, "Pass its jaxsae.Spatial"), (other, "values differ")]:
        with pytest.raises(jaxsae.InputError, match=message):
            jaxsae.load(path, effects=effects)


def test_a_checkpoint_knows_its_graph():
    graphs = GRAPH, GRAPH.iloc[1:]
    models = [jaxsae.FayHerriot("y ~ x", rows_of("sar"), **KEYS, neighbours=it) for it in graphs]
    assert describe_model(models[0]._spec) != describe_model(models[1]._spec)


def test_the_command_gives_the_librarys_table(tmp_path):
    rows_of("sar").to_csv(data := tmp_path / "areas.csv", index=False)
    GRAPH.to_csv(graph := tmp_path / "graph.csv", index=False)
    words = ["fit", data, "--formula", "y ~ x", "--area", "area", "--se", "se", "--no-checks"]
    for name, flags in {
        "sar": ["--neighbours", graph, "--spatial", "sar"],
        "nested": ["--region", "region"],
    }.items():
        found = CliRunner().invoke(app, list(map(str, words + flags)))
        expected = fitted(name, rows=rows_of("sar"))[0].estimates
        assert_allclose(pd.read_csv(io.StringIO(found.stdout))["mse"], expected["mse"], rtol=1e-6)


@pytest.mark.slow
def test_a_faint_effect_with_rho_on_its_bound_has_an_ordinary_mse():
    """There the textbook g3 is thousands of times the sampling variance."""
    pairs = lattice(5, 6)
    graph, A = pd.DataFrame(CODES[pairs]), adjacency(pairs)
    textbook = []
    for seed in range(40):
        rows = sample(0.03 * CORRELATIONS["leroux"](0.5, A), seed=seed)
        fit = jaxsae.FayHerriot("y ~ x", rows, area="area", se="se", neighbours=graph).fit()
        theta = fit.variance_parameters["estimate"].to_numpy()
        assert fit.estimates["mse"].max() < 1.5
        assert jaxsae.aggregate(fit, weights=1, mean=True)["mse"][0] < 0.05
        if theta[0] > 0 and theta[1] == 0.999:
            dense = dense_of(rows, lambda t: t[0] * CORRELATIONS["leroux"](t[1], A))
            textbook.append(np.diag(dense.errors(theta)[1]).max())
    assert max(textbook) > 100
