"""The checks behind a verdict: each one's outcome as a sentence, with the option to try."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsae._analyses.diagnostics import Diagnostics, diagnose
from jaxsae._analyses.publishing.annotations import Names
from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._files.neighbours import match_neighbours
from jaxsae._inference.capabilities import Capability
from jaxsae._results.figures import critical_value
from jaxsae._results.fits import Fit, fitted_of
from jaxsae._results.fitted import Fitted
from jaxsae._results.methods import nearest_method
from jaxsae._tables import name_labels
from jaxsae._tables.contiguity import contiguity
from jaxsae._tables.labels import as_labels
from jaxsae._tables.shape_keys import codes_of
from jaxsae._tables.shapes import Shapes

LEVEL = 0.05
_REPLICATES = 999, 199, 39  # the most of these that the budget allows
_BUDGET = 2**23  # in footprints: a few seconds


class Finding(NamedTuple):
    """`passed` is None for a check that could not be made, whose `fault` says why."""

    name: str
    passed: bool | None
    fault: str
    remedy: str = ""


def _of_tests(name: str, found: Diagnostics, tests: list[str], fault: str, remedy: str) -> Finding:
    """With Bonferroni's correction."""
    p_values = found.tests["p_value"].reindex(tests).dropna()
    p_value = min(p_values.min() * len(p_values), 1)
    return Finding(name, bool(p_value > LEVEL), f"{fault} (p = {p_value:.2g}).", remedy)


def _heavy_tails_remedy(fitted: Fitted) -> str:
    spec = fitted.spec
    options = []
    if Capability.ADDITIVE in spec.capabilities and not spec.is_transformed:
        options.append('transform="log" if the values are skewed')
    if {Capability.ONE_VARIANCE, Capability.NORMAL} <= spec.capabilities:
        method = ' and method="reml"' * (fitted.options.method not in ("reml", "ml", "nuts"))
        options.append(f'distribution="t"{method} if a few areas are exceptional')
    return f"Try {', or '.join(options or ['further covariates'])}."


def _outliers(fitted: Fitted, found: Diagnostics, names: Names | None) -> Finding:
    sizes, area = found.rows["residual"].abs(), fitted.table.area
    far = (sizes > critical_value(1 - LEVEL / max(sizes.count(), 1))).to_numpy()
    areas = fitted.table.keys[area][far].iloc[np.argsort(-sizes.to_numpy()[far])].unique()
    if names is not None:
        areas = np.array([names.of(it) for it in areas], object)
    finding = (
        f"The direct estimates of {name_labels(areas)} lie up to {sizes.max():.1f} standard "
        "deviations from the model."
    )
    return Finding(
        "outliers", not far.any(), finding, f"Check their data. {_heavy_tails_remedy(fitted)}"
    )


def _spatial(fitted: Fitted, found: Diagnostics) -> Finding:
    name, related = "spatial correlation", fitted.spec.related
    if "morans_i" not in found.tests.index:
        return Finding(name, None, "it needs neighbours=, or map= with jaxsae[geo] installed")
    remedy = "Try the model with neighbours=, or with region=."
    if related is not None and related.edges is not None:
        remedy = "Try another spatial=, or add region=."
    statistic = found.tests["statistic"]["morans_i"]
    fault = f"Neighbours have similar residuals: Moran's I is {statistic:.2f}"
    return _of_tests(name, found, ["morans_i"], fault, remedy)


def _national(found: Diagnostics, *, is_weighted: bool) -> Finding:
    worst = found.national.iloc[found.national["p_value"].to_numpy().argmin()]
    p_value = min(worst["p_value"] * len(found.national), 1)
    finding = (
        f"The {'weighted' if is_weighted else 'unweighted'} mean of the estimates differs by "
        f"{worst['estimate'] - worst['direct']:+.3g} from that of the direct ones, "
        f"{worst['direct']:.4g} (p = {p_value:.2g})."
    )
    remedy = "Benchmark to the published total: `jaxsae.benchmark`, with weights=."
    return Finding("national total", bool(p_value > LEVEL), finding, remedy)


def _of_the_search(fit: Fit, fitted: Fitted) -> Iterator[Finding]:
    bayes = f'method="{nearest_method(fitted.spec, "hb")}"'
    remedy = "Raise draws= and target_accept=." if fit.method == "nuts" else "Try a simpler model."
    yield Finding("convergence", fit.converged, "The fit did not converge.", remedy)
    if "on_boundary" in (parameters := fit.variance_parameters):
        on_bound = parameters["estimate"][parameters["on_boundary"]]
        where = ", ".join(f"{name} is at {value:.3g}" for name, value in on_bound.items())
        has_posterior = {Capability.LIKELIHOOD, Capability.POSTERIOR} <= fitted.spec.capabilities
        remedy = (
            f"Try {bayes}, which averages over it." if has_posterior else "Try fewer covariates."
        )
        finding = f"{where}, the end of its range, so the errors are approximate."
        yield Finding("boundary", on_bound.empty, finding, remedy)


def _of_residuals(fitted: Fitted, found: Diagnostics, names: Names | None) -> Iterator[Finding]:
    capabilities = fitted.spec.capabilities
    effects_differ = capabilities.isdisjoint({Capability.ONE_VARIANCE, Capability.ONE_RATIO})
    tests = ["normal_residuals", *["normal_effects"] * effects_differ]
    fault = "The areas' residuals are skewed or heavy-tailed"
    yield _of_tests("normality", found, tests, fault, _heavy_tails_remedy(fitted))
    yield _outliers(fitted, found, names)
    fault, remedy = (
        "The residuals curve with the regression",
        "Try a squared term or a log in formula=.",
    )
    yield _of_tests("linearity", found, ["linearity"], fault, remedy)
    can_smooth = {Capability.AREA_LEVEL, Capability.ADDITIVE} <= capabilities
    remedy = "Try the sample size as a covariate, or another transform=."
    if can_smooth and not fitted.table.smoothed:
        remedy = 'Try variances="smoothed" with sample_size=.'
    fault = "The residuals' spread does not follow the sampling variances"
    yield _of_tests("sampling variances", found, ["variance_model"], fault, remedy)
    if "normal_units" in found.tests.index:
        remedy = 'Try transform="box_cox", and for indicators bootstrap="residual".'
        fault = "The units' residuals are not normal with one variance"
        yield _of_tests("units", found, ["normal_units", "equal_unit_variances"], fault, remedy)
    yield _spatial(fitted, found)


def graph_to_test(fit: Fit, neighbours: Any, shapes: Shapes | None, key: str | None) -> Any:
    """The given graph; else the model's own, as None; else the map's, if it yields one."""
    table, related = (spec := fitted_of(fit, "report").spec).table, spec.related
    if neighbours is not None:
        match_neighbours(neighbours, table.areas, table.area)  # a bad one is the user's to hear of
        return neighbours
    if shapes is None or (related is not None and related.edges is not None):
        return None
    try:
        edges = contiguity(shapes, codes_of(shapes, key, as_labels(table.areas), table.area))[0]
        links = match_neighbours(edges, table.areas, table.area)
    except (InputError, ImportError):  # as without the geo extra
        return None
    return None if np.isnan(table.direct[links[0]] + table.direct[links[1]]).all() else edges


def run_checks(
    fit: Fit, weights: Any, neighbours: Any, names: Names | None
) -> tuple[list[Finding], Diagnostics | None]:
    fitted = fitted_of(fit, "report")
    checks, work = list(_of_the_search(fit, fitted)), fitted.spec.footprint
    if weights is not None:  # so that bad weights are an error, and not a check left out
        fitted.table.cell_values(weights, "weights=", least=0)
    replicates = next((it for it in _REPLICATES if it * work <= _BUDGET), _REPLICATES[-1])
    try:
        with warnings.catch_warnings(action="ignore", category=JaxsaeWarning):
            found = diagnose(fit, weights=weights, neighbours=neighbours, replicates=replicates)
    except InputError as error:
        return [*checks, Finding("the residuals", None, str(error).rstrip("."))], None
    checks += [
        *_of_residuals(fitted, found, names),
        _national(found, is_weighted=weights is not None),
    ]
    return checks, found
