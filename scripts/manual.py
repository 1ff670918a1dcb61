"""Run the tutorials and write their output and pictures into docs/; draw the README's picture.

A `text` block that follows a `python` block holds what that printed.
"""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
import pandas as pd

DOCS = Path(__file__).resolve().parents[1] / "docs"
TUTORIALS = "first-fit.md", "rare-rate.md", "redesign.md", "own-estimator.md"
_BLOCKS = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def with_output(text: str) -> str:
    """Pictures are saved in the working folder."""
    namespace: dict[str, Any] = {"__name__": "tutorial"}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(output := io.StringIO()):
            exec(block[2], namespace)
        printed = "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
        return block[1] + f"\n```text\n{printed}```\n" * bool(printed)

    with pd.option_context("display.width", 100, "display.max_columns", 20):
        return _BLOCKS.sub(run, text)


def draw_speed() -> None:
    """From the table in the README."""
    from matplotlib import pyplot

    readme = (DOCS.parent / "README.md").read_text("utf-8")
    rows = re.findall(r"^\| (.+?) \| .+? \| ([^|]+?): .+? \| ([\d,.]+) \|$", readme, re.MULTILINE)
    ratios = [float(it.replace(",", "")) for *_, it in rows]
    figure, ax = pyplot.subplots(figsize=(9, 0.8 + 0.3 * len(rows)), layout="constrained")
    bars = ax.barh([it[0] for it in rows], ratios, color="#0072B2", log=True)
    ax.bar_label(bars, [f"{ratio}\u00d7 {peer}" for _, peer, ratio in rows], padding=4)
    ax.set(xlabel="Times as fast, warm, on 2 CPU cores", xlim=(1, 8 * max(ratios)))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig("speed.png")


def main() -> None:
    mpl.use("Agg")
    warnings.simplefilter("error")
    with contextlib.chdir(DOCS / "images"):
        for page in (DOCS / it for it in TUTORIALS):
            page.write_text(with_output(page.read_text("utf-8")), "utf-8")
        Path("milk.html").unlink()
        draw_speed()


if __name__ == "__main__":
    main()
