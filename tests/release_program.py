"""A user's program that calls every public function and command of version 0.1.

`python release_program.py FILE`, with that version installed, wrote data/release-0.1.json.
"""

import functools
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import panels
from matplotlib.figure import Figure
from studies import OPTIONS
from synthetic import FORMULA, areas, arrays, fay_herriot
from typer.testing import CliRunner

import jaxsae
from jaxsae._cli import app

KEYS = {"area": "area", "se": "se"}
CHANGE = {2014: 1, 2011: -1}
_MOST_VALUES = 6
STEPS = {}


def step(function):
    STEPS[function.__name__] = function


def plain(value):
    """As JSON. A long list of numbers is thinned, and its sum stands for the rest."""
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(it) for name, it in value.reset_index().items()}
    if isinstance(value, dict):
        return {str(name): plain(it) for name, it in value.items()}
    if isinstance(value, tuple | list):
        return {str(place): plain(it) for place, it in enumerate(value)}
    if hasattr(value, "summary") or hasattr(value, "__dataclass_fields__"):
        names = [name for name in dir(value) if not name.startswith("_")]
        members = {name: getattr(value, name) for name in names if name in _RECORDED}
        return plain({name: it for name, it in members.items() if it is not None})
    values = np.ravel(value)
    thinned = values[:: -(-len(values) // _MOST_VALUES) or 1]
    if values.dtype.kind not in "fiub":
        return [str(it) for it in thinned]
    numbers = [*thinned, np.nansum(values)] if len(values) > 1 else thinned
    return [float(f"{it:.9g}") if np.isfinite(it) else None for it in np.array(numbers, float)]


_RECORDED = """estimates coefficients variance_parameters loglik converged method level aic bic
    replicates failures seed rows tests national totals parameters areas mse intervals overall kept
    selected formula path trials loadings structure allocations route uncertainty""".split()  # noqa: SIM905


def table():
    rows = areas().assign(people=np.arange(1.0, 31), region=list("nss") * 10, noise=0.2)
    return rows.assign(y=rows["y"].mask(rows.index == 2))


@functools.cache
def fitted(method="reml", **options):
    return fay_herriot(table(), **options).fit(method)


def drawn(plot, *given, **options):
    ax = plot(*given, ax=Figure().add_subplot(), **options)
    return [ax.get_xlabel(), ax.get_ylabel(), *(line.get_xydata() for line in ax.lines)]


@step
def fay_herriot_fits():
    methods = ["reml", "ml", "moment", "prasad_rao", "adjusted_reml", "hb"]
    fits = {method: fitted(method) for method in methods}
    criteria = [fits["reml"].caic, fits["reml"].crv(), fits["hb"].crv(exact=False)]
    return fits, criteria, str(fits["reml"].summary()), fits["hb"].summary()._repr_html_()


@step
def posterior():
    fit = fitted("hb")
    return fit.draws, fit.waic, fit.dic, fit.loo, fit.waic.pointwise, fit.predictive_checks()


@step
def transforms():
    rates = table().assign(y=lambda it: it["y"] / 40, se=lambda it: it["se"] / 40)
    found = [fay_herriot(rates, transform=it).fit() for it in ("log", "logit", "arcsine")]
    posterior = fay_herriot(rates, transform="logit").fit("hb")
    totals = [jaxsae.aggregate(it, weights="people", by="region") for it in (found[0], posterior)]
    return found, posterior, totals, jaxsae.bootstrap(found[0], **OPTIONS)


@step
def totals_and_diagnostics():
    fit, by = fitted(), {"weights": "people", "by": "region"}
    totals = [jaxsae.aggregate(it, mean=True, **by) for it in (fit, fitted("hb"))]
    benchmarked = jaxsae.benchmark(fit, target={"n": 1500, "s": 3300}, **by)
    return totals, benchmarked, jaxsae.diagnose(fit, weights="people", replicates=99, seed=2)


@step
def estimators_of_mse():
    def own(sample, key):
        replicate, truth = sample.resample(key)
        return sample.g1 + sample.g2 + sample.g3 + (replicate.estimate - truth) ** 2

    names = ["naive", "analytic", "bootstrap", "corrected_bootstrap", "double_bootstrap"]
    options = {"bootstrap_replicates": 50, "inner_replicates": 5, "seed": 4}
    intervals = ["normal", "bootstrap"]
    found = jaxsae.uncertainty(
        fitted(), mse=[*names, "jackknife", own], intervals=intervals, **options
    )
    return jaxsae.bootstrap(fitted(), **OPTIONS), found, jaxsae.uncertainty(fitted("hb"))


@step
def studies():
    options = {"methods": ["reml", "hb"], "intervals": ["normal", "credible"], **OPTIONS}
    study = jaxsae.simulate(fitted(), parameters={"sigma2_v": [0.5, 2]}, effects="t", **options)
    return study, drawn(jaxsae.plots.bias, study), drawn(jaxsae.plots.coverage, study)


@step
def series():
    fit = panels.rao_yu_fit()
    superordinate = jaxsae.Superordinate(panels.FORMULA, panels.SERIES.rows, **panels.OPTIONS).fit(
        "ml"
    )
    analyses = [
        fit.contrast(CHANGE),
        jaxsae.aggregate(fit, weights=1, mean=True),
        jaxsae.bootstrap(fit, replicates=100, contrast=CHANGE),
        drawn(jaxsae.plots.series, fit, "a05"),
    ]
    return fit, superordinate, analyses


@step
def own_covariance_and_core():
    def covariance(parameters, times):
        distance = jnp.abs(times[:, None] - times[None])
        return parameters["sigma2"] * jnp.exp(-distance / parameters["length"])

    kinds = {"sigma2": jaxsae.Variance(), "length": jaxsae.Interval(0.1, 50.0)}
    effects = jaxsae.Effects(covariance, kinds)
    own = jaxsae.AreaModel(panels.FORMULA, panels.SERIES.rows, effects=effects, **panels.OPTIONS)
    core, data = jaxsae.core, jaxsae.core.AreaData(*arrays(table()))

    @jax.jit
    def everything(data):
        solution = core.fit(plain_effects := core.fay_herriot(), data)
        given = plain_effects, solution.parameters, data
        return solution, core.loglik(*given), core.predict(*given), core.mse(*given)

    with jax.enable_x64(True):
        return own.fit(), jax.tree.map(np.asarray, everything(data))


@step
def noisy_covariates():
    rows = table().assign(both=0.01)
    errors = {"covariate_se": {"x1": "noise", "x2": "noise"}}
    errors["covariate_covariance"] = {("x1", "x2"): "both"}
    fits = [
        jaxsae.YbarraLohr(FORMULA, it, **KEYS, **errors, transform=transform).fit()
        for it, transform in [(rows, None), (rows, "log"), (rows.assign(se=3 * rows["se"]), None)]
    ]
    return fits, jaxsae.benchmark(fits[0], target=300, weights=1), str(fits[0].summary())


@step
def selections():
    options = {"candidates": ["x2", "region", "x1", "people"], **KEYS}
    found = [jaxsae.select("y ~ 1", table(), criterion=it, **options) for it in ("caic", "aic")]
    path = drawn(jaxsae.plots.selection_path, found[0])
    return (
        found,
        found[0].frequencies(replicates=5),
        found[0].apply(table().assign(y=areas(1)["y"])),
        path,
    )


@step
def redesign():
    respondents, districts = jaxsae.datasets.parallel_run()
    design = {"area": "district", "stratum_size": "stratum_size"}
    old = jaxsae.direct(respondents.query("survey == 'regular'"), {"old": "unsafe"}, **design)
    new = respondents.query("survey == 'alternative'")
    new = jaxsae.direct(new, {"new": "unsafe"}, pooled=True, **design)
    common = {"area": "district", "regular": "old", "samples": [old, new], "method": "reml"}
    routes = [{}, {"uncertainty": "bootstrap", "replicates": 50}, {"route": "bivariate"}]
    found = [
        jaxsae.discontinuity("new ~ old + reported_crime", districts, **common, **it)
        for it in routes
    ]
    plan = jaxsae.plan_parallel_run(found[2], unit_variance=0.2, budget=3000, discontinuity=0.05)
    return (
        found,
        found[2].fit,
        found[0].compare(found[2], weights="population"),
        found[0].adjust(old.estimates, value="old", se="old_se", method="ratio"),
        jaxsae.pool_variances(old.estimates, se="old_se", sample_size="sample_size"),
        plan,
        drawn(jaxsae.plots.discontinuities, found[0]),
    )


@step
def plots():
    names = ["against_direct", "estimates", "precision", "qq", "variance"]
    found = {name: drawn(getattr(jaxsae.plots, name), fitted()) for name in names}
    of_posterior = jaxsae.plots.variance, jaxsae.plots.predictive_check
    return found, [drawn(it, fitted("hb")) for it in of_posterior]


@step
def files_and_commands():
    def command(*words):
        result = CliRunner().invoke(app, [*map(str, words)])
        assert result.exit_code == 0, result.output
        return pd.read_csv(io.StringIO(result.stdout))

    with tempfile.TemporaryDirectory() as name:
        file, study, page = (Path(name) / it for it in ("a.csv", "study.toml", "page.html"))
        jaxsae.write_table(table().assign(old=11.0), file)
        study.write_text(
            "replicates = 640\nchunk_size = 16\n[parameters]\nsigma2_v = 1.0\n[model]\n"
            f'data = "a.csv"\nformula = "{FORMULA}"\narea = "area"\nse = "se"\n'
        )
        jaxsae.report(fitted(), page)
        keys = file, "--area", "area", "--se", "se", "--formula"
        return (
            jaxsae.read_table(file),
            jaxsae.datasets.milk(),
            page.read_text("utf-8").count("<img"),
            command("fit", *keys, FORMULA, "--bootstrap", 20),
            command("select", *keys, "y ~ 1", "--candidates", "x2,region,x1,people"),
            command("discontinuity", *keys, FORMULA, "--regular", "old", "--regular-se", "noise"),
            command("simulate", study),
        )


def run(name):
    with warnings.catch_warnings(action="ignore", category=jaxsae.JaxsaeWarning):
        return plain(STEPS[name]())


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: {json.dumps(run(name), separators=(',', ':'))}" for name in STEPS
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
