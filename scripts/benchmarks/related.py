"""Related areas: the US counties, the states over time, and a synthetic lattice."""

from typing import Any

import numpy as np
import pandas as pd

import jaxsae
from benchmarks.case import SHARED, Case, Job, Rival, bootstrap_job

DATA = SHARED / "data"
COUNTIES, STATES = DATA / "acs_county_2018.csv", DATA / "cps_state_panel.csv"
SOUTH = "TX", "LA", "AR", "MS", "AL", "GA", "FL", "SC", "NC", "TN", "KY", "WV"


def _counties(count: int) -> pd.DataFrame:
    """The first so many, from Texas eastwards."""
    rows = pd.read_csv(COUNTIES, dtype={"fips": str})
    rows = rows.sort_values(
        "state", key=lambda it: it.map(dict(zip(SOUTH, range(99), strict=False))), kind="stable"
    )
    names = {"fips": "area", "uninsured": "y", "poverty_2010": "x1", "hispanic_2010": "x2"}
    table = rows.rename(columns=names)[list(names.values())]
    return table.assign(variance=rows["uninsured_se"] ** 2).head(count)


def _with_graph(table: pd.DataFrame, graph: pd.DataFrame) -> pd.DataFrame:
    """A peer gets each area's neighbours as a column of their places."""
    places = pd.Index(table["area"].unique())
    first, second = (places.get_indexer(graph.iloc[:, it]) for it in range(2))
    inside = pd.Series(second + 1, first)[(first >= 0) & (second >= 0)]
    listed = inside.astype(str).groupby(level=0).agg(";".join)
    return table.assign(neighbours=listed.reindex(places.get_indexer(table["area"])).to_numpy())


def _fit_job(
    kind: Any, formula: str, table: pd.DataFrame, graph: pd.DataFrame, **options: Any
) -> Job:
    """From the table and the graph to the estimates and their MSE."""

    def fit() -> pd.DataFrame:
        found = kind(formula, table, area="area", variance="variance", neighbours=graph, **options)
        if not (found := found.fit()).converged:
            raise RuntimeError("the fit failed")
        return found.estimates

    def run() -> None:
        fit()

    return Job(run, 1, _with_graph(table, graph), fit, 3 if len(table) < 5000 else 1)


def _county_graph() -> pd.DataFrame:
    return pd.read_csv(DATA / "us_county_adjacency.csv", dtype=str)


def _county_case(spatial: str, count: int, *rivals: Rival, limit: float | None = None) -> Case:
    def prepare(quick: bool) -> Job:
        table = _counties(254 if quick else count)
        return _fit_job(jaxsae.FayHerriot, "y ~ x1 + x2", table, _county_graph(), spatial=spatial)

    return Case(f"{spatial}-fit-{count}", prepare, rivals, limit, COUNTIES)


def _texas_bootstrap(quick: bool) -> Job:
    table, graph = _counties(254), _county_graph()
    options: dict[str, Any] = {"variance": "variance", "neighbours": graph, "spatial": "sar"}
    fit = jaxsae.FayHerriot("y ~ x1 + x2", table, area="area", **options).fit()
    return bootstrap_job(fit, 100 if quick else 2000, _with_graph(table, graph))


def _space_time(quick: bool) -> Job:
    rows = pd.read_csv(STATES).query("2000 <= year <= 2006").sort_values(["state", "year"])
    years = pd.get_dummies(rows["year"], prefix="x", drop_first=True, dtype=float)
    table = years.assign(
        area=rows["state"], year=rows["year"], y=rows["poverty"], variance=rows["poverty_se"] ** 2
    )
    graph = pd.read_csv(DATA / "us_state_adjacency.csv")
    return _fit_job(jaxsae.RaoYu, "y ~ C(year)", table, graph, time="year", spatial="sar")


def _lattice(quick: bool) -> Job:
    """Effects are a moving average of noise, so that no dense matrix is needed to draw them."""
    shape, rng = (30, 40) if quick else (150, 200), np.random.default_rng(0)
    cells, noise = np.arange(np.prod(shape)).reshape(shape), rng.normal(size=shape)
    effects = noise + 0.2 * sum(np.roll(noise, step, axis) for step in (-1, 1) for axis in (0, 1))
    x1, variance = rng.normal(size=cells.size), rng.uniform(0.5, 2, cells.size)
    y = rng.normal(x1 + effects.ravel(), np.sqrt(variance))
    table = pd.DataFrame({"area": cells.ravel(), "y": y, "x1": x1, "variance": variance})
    ends = [np.append(cells[:, it].ravel(), cells[it].ravel()) for it in (np.s_[1:], np.s_[:-1])]
    return _fit_job(jaxsae.FayHerriot, "y ~ x1", table, pd.DataFrame(np.transpose(ends)))


def _nested(quick: bool) -> Job:
    size, rng = 3000 if quick else 300_000, np.random.default_rng(0)
    region = np.arange(size) // 10
    y = rng.normal(size=size // 10)[region] + rng.normal(size=size) * 1.5
    table = pd.DataFrame({"area": range(size), "region": region, "y": y, "se": 1.0})

    def run() -> None:
        jaxsae.FayHerriot("y ~ 1", table, area="area", se="se", region="region").fit()

    return Job(run)


CASES = [
    _county_case("sar", 1168, Rival("sae", "sar-mse", 20)),
    Case("sar-bootstrap-254", _texas_bootstrap, (Rival("sae", "sar", 200),), needs=COUNTIES),
    *(_county_case(it, 3142, limit=5) for it in ("leroux", "sar", "bym2")),
    Case("leroux-fit-30000", _lattice, limit=120),
    Case("space-time", _space_time, (Rival("sae", "space-time", 20, 0.02),), needs=STATES),
    Case("nested-fit-300000", _nested),
]
