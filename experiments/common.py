"""What the experiments share: the command line and Markdown tables."""

import argparse
from pathlib import Path

import pandas as pd


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with --quick and --out, to which an experiment may add its own arguments."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument("--quick", action="store_true", help="a small run, to check the script")
    result.add_argument("--out", type=Path, metavar="FOLDER", help="also save the tables as CSV")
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
