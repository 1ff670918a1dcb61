"""Time a Python peer on FOLDER/table.csv: peers.py PEER WORK FOLDER.

It writes the estimates to FOLDER/peer.txt and prints cold seconds, warm seconds and replicates.
"""

import importlib
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

BOOTSTRAP_REPLICATES = 2000


def svy_sae_units(sample: Any, covariates: list[str], work: str) -> list[float]:
    peer, polars = importlib.import_module("svy_sae"), importlib.import_module("polars")
    names = ["GINI"] if work == "gini" else ["POVERTY_HEADCOUNT", "POVERTY_GAP"]
    indicators = [peer.Indicator[it] for it in names]
    census = polars.read_parquet(Path(sys.argv[3]) / "census.parquet")
    options = {"transformation": "log", "threshold": 500.0, "n_mc": 50, "n_reps": 0}
    result = peer.UnitLevel(sample).ebp(
        "y", x=covariates, area="area", pop_data=census, indicators=indicators, **options
    )
    rows = sorted(result.prediction, key=lambda it: (int(it.area), indicators.index(it.indicator)))
    return [it.pred for it in rows]


def svy_sae(table: Any, covariates: list[str], work: str) -> list[float]:
    if work in ("poverty", "gini"):
        return svy_sae_units(table, covariates, work)
    options = {"mse": "bootstrap", "n_reps": BOOTSTRAP_REPLICATES} if work == "bootstrap" else {}
    model = importlib.import_module("svy_sae").AreaLevel(table)
    result = model.fh("y", x=covariates, area="area", variance="variance", **options)
    return [it.pred for it in sorted(result.prediction, key=lambda it: int(it.area))]


def samplics(table: Any, covariates: list[str], work: str) -> list[float]:
    X, areas = table[covariates].to_numpy(), table["area"].to_numpy()
    model = importlib.import_module("samplics.sae").EblupAreaModel()
    model.fit(table["y"].to_numpy(), X, areas, table["variance"].sqrt().to_numpy())
    model.predict(X, areas)
    return [model.area_est[area] for area in areas]


def timed(run: Callable[[], list[float]]) -> tuple[float, list[float]]:
    start = time.perf_counter()
    estimates = run()
    return time.perf_counter() - start, estimates


def main() -> None:
    warnings.simplefilter("ignore")
    peer, work, folder = (
        {"svy_sae": svy_sae, "samplics": samplics}[sys.argv[1]],
        sys.argv[2],
        Path(sys.argv[3]),
    )
    table = importlib.import_module("polars").read_csv(folder / "table.csv")
    covariates = [name for name in table.columns if name.startswith("x")]
    cold, estimates = timed(lambda: peer(table, covariates, work))
    (folder / "peer.txt").write_text("\n".join(str(float(it)) for it in estimates))
    if work != "process":
        warm = statistics.median(timed(lambda: peer(table, covariates, work))[0] for _ in range(3))
        print(cold, warm, BOOTSTRAP_REPLICATES if work == "bootstrap" else 1)


if __name__ == "__main__":
    main()
