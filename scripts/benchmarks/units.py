"""Unit-level models: California's schools, and a synthetic census of households."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import jaxsae
from benchmarks.case import Case, Job, Rival, bootstrap_job
from benchmarks.laboratory import SCHOOLS

LINE = 500.0
_AREAS, _SAMPLED, _ROW_GROUP = 250, 40, 250_000


def _schools() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The schools, a sample of 600 with every county in it, and one table of both for a peer.

    sae fails on a county with fewer than two schools outside the sample, so the smallest are out.
    """
    rows = pd.read_csv(SCHOOLS)[["county", "api00", "meals", "ell"]].sample(frac=1, random_state=0)
    rows = rows[rows.groupby("county")["county"].transform("size") >= 10]
    units = pd.DataFrame({"area": rows["county"].factorize(sort=True)[0] + 1, "y": rows["api00"]})
    units = units.assign(x1=rows["meals"], x2=rows["ell"], unit=range(len(rows)))
    chosen = units.groupby("area").cumcount().lt(2).sort_values(ascending=False, kind="stable")
    sampled = units.index.isin(chosen.index[:600])
    return units, units[sampled], units.assign(sampled=1 * sampled)


def _means(quick: bool) -> Job:
    units, sample, both = _schools()
    fit = jaxsae.NestedError("y ~ x1 + x2", sample, area="area", census=units, key="unit").fit()
    return bootstrap_job(fit, 100 if quick else 10_000, both)


def _poverty_rate(quick: bool) -> Job:
    (units, sample, both), replicates = _schools(), 20 if quick else 2000
    model = jaxsae.NestedError(
        "y ~ x1 + x2", sample, area="area", census=units, key="unit", transform="log"
    )
    fit = model.fit()

    def table() -> pd.DataFrame:
        return fit.indicators(
            "poverty_rate", poverty_line=LINE, replicates=replicates, progress=False
        )

    return Job(lambda: _require_finite(table()), replicates, both, table)


def _require_finite(table: pd.DataFrame) -> None:
    if not np.isfinite(table["estimate"]).all():
        raise RuntimeError("the prediction failed")


def _households(count: int, rng: np.random.Generator) -> pd.DataFrame:
    area = rng.integers(_AREAS, size=count) + 1
    x1, x2 = rng.normal(np.sin(area) / 2), 1.0 * (rng.random(count) < 0.4)
    return pd.DataFrame({"area": area, "x1": x1, "x2": x2})


def _census_case(name: str, size: int, indicators: list[str], *rivals: Rival) -> Case:
    """From a Parquet file to the estimates, with 50 draws where there is no closed form."""

    def prepare(quick: bool) -> Job:
        rng, folder = np.random.default_rng(0), tempfile.TemporaryDirectory()
        sample, path = _households(_AREAS * _SAMPLED, rng), Path(folder.name) / "census.parquet"
        effects = 0.2 * rng.normal(size=_AREAS + 1)[sample["area"]]
        sample["y"] = np.exp(
            rng.normal(6.6 + 0.3 * sample["x1"] - 0.2 * sample["x2"] + effects, 0.5)
        )
        with pq.ParquetWriter(path, pa.Schema.from_pandas(sample.iloc[:, :3])) as file:
            for _ in range(1 if quick else size // _ROW_GROUP):
                file.write_table(pa.Table.from_pandas(_households(_ROW_GROUP, rng)))

        def table(replicates: int = 0) -> pd.DataFrame:
            census = Path(folder.name) / path.name  # which keeps the folder alive
            model = jaxsae.NestedError(
                "y ~ x1 + x2", sample, area="area", census=census, transform="log"
            )
            return model.fit().indicators(
                indicators, poverty_line=LINE, replicates=replicates, progress=False
            )

        def answer() -> pd.DataFrame:
            return table().assign(se=lambda it: it["direct_se"].mean())

        return Job(lambda: _require_finite(table()), 1, sample, answer, 2, files=[path])

    return Case(name, prepare, rivals)


_RATE_AND_GAP = ["poverty_rate", "poverty_gap"]
# The peers' draws leave a Monte Carlo error of a seventh of a standard error in each area.
CASES = [
    Case("unit-bootstrap", _means, (Rival("sae", "unit-means", 500),), needs=SCHOOLS),
    Case("poverty-bootstrap", _poverty_rate, (Rival("sae", "poverty", 100, 0.6),), needs=SCHOOLS),
    _census_case("census-poverty", 2_500_000, _RATE_AND_GAP, Rival("svy-sae", "poverty", 10, 0.6)),
    _census_case("census-gini", 2_500_000, ["gini"], Rival("svy-sae", "gini", 1, 0.6)),
    _census_case("census-poverty-25m", 25_000_000, _RATE_AND_GAP),
]
