"""What the experiments share: the command line, ratios of means, Markdown tables and figures."""

import argparse
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxsae

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with --quick and --out, to which an experiment may add its own arguments."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--quick", action="store_true", help="a small run, to check the script")
    result.add_argument("--out", type=Path, metavar="FOLDER", help="save tables (CSV) and figures")
    return result


def options_and_data(
    description: str | None,
    columns: list[str],
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame,
) -> tuple[argparse.Namespace, pd.DataFrame]:
    """For an experiment on the user's file. `prepare` raises ValueError if that will not do."""
    command = parser(description)
    command.add_argument("csv", type=Path, help=f"a CSV file with columns {', '.join(columns)}")
    options = command.parse_args()
    try:
        return options, prepare(pd.read_csv(options.csv, usecols=columns))
    except (OSError, ValueError) as error:
        command.error(f"cannot use {options.csv}: {error}")


def quietly() -> "warnings.catch_warnings[None]":
    """Estimates on a bound are expected among many fits. Each fit still has its `notes`."""
    return warnings.catch_warnings(action="ignore", category=jaxsae.JaxsaeWarning)


def optimise_small_fits() -> None:
    """jaxsae compiles a small fit in haste. Thousands of them repay more care."""
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=2")


def uncorrected(sample: Any, key: Any) -> Any:
    """The REML formula of the MSE, which lacks the term for the bias of ML's estimates."""
    return sample.g1 + sample.g2 + 2 * sample.g3


def with_loss(kept: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A method's kept replicates that did not fail, with their squared errors as `loss`."""
    loss = (kept["estimate"] - kept["truth"]) ** 2
    return {name: it[np.isfinite(loss).all(1)] for name, it in (kept | {"loss": loss}).items()}


def relative_difference(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """Of paired (replicates, rows) values: the rows' mean ratio of means less 1, and its error."""
    ratios = top.mean(0) / bottom.mean(0)
    differences = ((top - ratios * bottom) / bottom.mean(0)).mean(1)
    return ratios.mean() - 1, differences.std(ddof=1) / np.sqrt(len(differences))


def markdown(table: pd.DataFrame) -> str:
    """The table without its index. Format numbers first: cells are shown as `str` gives them."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def show(table: pd.DataFrame, *, title: str, name: str, out: Path | None) -> None:
    """Print the table under its title and, given a folder, save it there as `name`.csv."""
    print(f"{title}\n\n{markdown(table)}\n", flush=True)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        table.to_csv(out / f"{name}.csv", index=False)


def percent(value: float, error: float, *, digits: int = 1) -> str:
    """A signed fraction in percent, with its Monte Carlo error in brackets."""
    return f"{100 * value:+z.{digits}f} ({100 * error:.{digits}f})"


def panels(columns: int, *, height: float = 3.6, sharey: bool = False) -> tuple["Figure", Any]:
    """A figure and its row of axes. It needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(1, columns, sharey=sharey, squeeze=False)[0]


def save(figure: "Figure", *, name: str, out: Path | None) -> None:
    """Given a folder, save the figure there as `name`.png."""
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        figure.savefig(out / f"{name}.png", dpi=100)
