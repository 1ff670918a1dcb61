"""Counts: sudden infant deaths in North Carolina, and synthetic samples of the US counties."""

import numpy as np
import pandas as pd

import jaxsae
from benchmarks.case import SHARED, Case, Job, Rival, bootstrap_job
from benchmarks.related import COUNTIES, DATA

SIDS = SHARED / "data" / "nc_sids.csv"


def _bootstrap(quick: bool) -> Job:
    rows = pd.read_csv(SIDS)
    table = pd.DataFrame({"area": rows["fips"], "y": rows["sids_74"], "n": rows["births_74"]})
    table["x1"] = rows["nonwhite_births_74"] / rows["births_74"]
    fit = jaxsae.Binomial("y ~ x1", table, area="area", trials="n").fit()
    return bootstrap_job(fit, 100 if quick else 10_000, table)


def _counties(quick: bool) -> Job:
    """Samples of 20 to 200 people, drawn at each county's published uninsured rate."""
    rows, rng = pd.read_csv(COUNTIES, dtype={"fips": str}), np.random.default_rng(0)
    rows = rows[rows["state"] == "TX"].copy() if quick else rows
    rows["n"] = rng.integers(20, 200, len(rows))
    rows["y"] = rng.binomial(rows["n"], rows["uninsured"] / 100)
    graph = pd.read_csv(DATA / "us_county_adjacency.csv", dtype=str)

    def run() -> None:
        formula = "y ~ poverty_2010 + hispanic_2010"
        model = jaxsae.Binomial(
            formula, rows, area="fips", trials="n", neighbours=graph, spatial="bym2"
        )
        if not model.fit().converged:
            raise RuntimeError("the fit failed")

    return Job(run)


CASES = [
    # lme4 gives modes, and we give means.
    Case("binomial-bootstrap", _bootstrap, (Rival("lme4", "binomial", 200, 0.2),), needs=SIDS),
    Case("binomial-bym2-3142", _counties, limit=10, needs=COUNTIES),
]
