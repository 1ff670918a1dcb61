"""What the experiments share: the command line, Markdown tables and figures."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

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
