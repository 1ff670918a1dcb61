"""Measure jaxsae and every installed peer on the same work, and print two Markdown tables.

Each case runs in a process of its own with the compilation cache off. Cold is the first call, which
compiles; warm is a later one; peak is the resident memory of the whole process. Times are
wall-clock. A peer's time counts only if its estimates agree with ours. The first release, from
this checkout's history, is a peer too. A peer gets the better of one BLAS thread and all.
On a GPU it runs unchanged.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks import CASES, machine
from benchmarks.case import RELEASE, SHARED, Case, Rival, Timing, measure
from benchmarks.rivals import (
    Tools,
    disagreement,
    installed_version,
    time_case,
    time_release,
    time_rival,
)

import jaxsae

OWN_COLUMNS = ["case", "replicates", "cold", "warm", "each", "peak MB", "limit"]
PEER_COLUMNS = ["case", "peer", "its cold", "its each", "its peak MB", "differs by se"]
PEER_COLUMNS += ["times as fast", "target"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    only_help = f"run this case alone; may be repeated. One of: {', '.join(CASES)}"
    parser.add_argument("--only", action="append", choices=CASES, metavar="NAME", help=only_help)
    parser.add_argument("--quick", action="store_true", help="smaller jobs; targets do not apply")
    parser.add_argument("--no-peers", action="store_true", help="time jaxsae alone")
    parser.add_argument("--peer-python", default=sys.executable, help="a Python with the peers")
    parser.add_argument(
        "--floor", type=Path, default=SHARED / "bootstrap_floor.c", help="its source"
    )
    parser.add_argument("--in-process", nargs=2, help=argparse.SUPPRESS)
    return parser.parse_args()


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return ""


def verdict(target: str, *, met: bool) -> str:
    return f"{target}: {'met' if met else 'MISSED'}"


def own_row(case: Case, ours: Timing) -> list[str]:
    limit = verdict(duration(case.limit), met=ours.each <= case.limit) if case.limit else ""
    count, each = (f"{ours.replicates:,}", duration(ours.each)) if ours.replicates > 1 else ("", "")
    return [
        case.name,
        count,
        duration(ours.cold),
        duration(ours.warm),
        each,
        f"{ours.megabytes:.0f}",
        limit,
    ]


def peer_cells(
    case: Case, rival: Rival, ours: Timing, folder: Path, arguments: argparse.Namespace
) -> list[str]:
    tools = Tools(arguments.peer_python, arguments.floor)
    if (found := installed_version(rival.peer, tools)) is None:
        return [rival.peer, "not installed"]
    name = f"{rival.peer} ({found})"
    try:
        if rival.peer == RELEASE:
            theirs = time_release(case, folder, quick=arguments.quick)
        else:
            theirs = time_rival(rival, folder, tools)
    except subprocess.CalledProcessError:
        return [name, "FAILED"]
    gap, ratio = disagreement(rival, folder), theirs.each / ours.each
    cells = [name, duration(theirs.cold), duration(theirs.each), f"{theirs.megabytes:.0f}"]
    cells.append(f"{gap:.0e}".replace("nan", ""))
    if gap > rival.tolerance:
        return [*cells, "answers DIFFER"]
    target = verdict(f"{rival.target:,.4g}", met=ratio >= rival.target) if rival.target else ""
    if rival.beaten_cold:
        target += "; " + verdict("our cold within its warm", met=ours.cold <= theirs.warm)
    if rival.cold:
        gain = theirs.cold / ours.cold
        target += "; " + verdict(f"cold {gain:.2f} of {rival.cold:g}", met=gain >= rival.cold)
    return [*cells, f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}", target.lstrip("; ")]


def line(cells: list[str], columns: list[str]) -> str:
    return "| " + " | ".join(cells + [""] * (len(columns) - len(cells))) + " |"


def header(columns: list[str]) -> str:
    return "\n" + line(columns, columns) + "\n" + line(["---"] * len(columns), columns)


def run_case(case: Case, arguments: argparse.Namespace) -> tuple[list[str], list[list[str]]]:
    """Our row, and one for each peer. An error goes to standard error."""
    if case.needs and not case.needs.exists():
        return [case.name, f"skipped: no {case.needs.name}"], []
    with tempfile.TemporaryDirectory() as folder:
        try:
            ours = time_case(case, Path(folder), quick=arguments.quick)
        except subprocess.CalledProcessError:
            return [case.name, "FAILED"], []
        rivals = () if arguments.no_peers else case.rivals
        return own_row(case, ours), [
            [case.name, *peer_cells(case, it, ours, Path(folder), arguments)] for it in rivals
        ]


def main() -> int:
    arguments = parse_arguments()
    if arguments.in_process:
        name, folder = arguments.in_process
        warnings.simplefilter("ignore", jaxsae.JaxsaeWarning)
        print(json.dumps(measure(CASES[name], Path(folder), quick=arguments.quick)))
        return 0
    print(machine.describe())
    print(header(OWN_COLUMNS))
    peers, failed = [], False
    for name in arguments.only or CASES:
        own, rows = run_case(CASES[name], arguments)
        print(line(own, OWN_COLUMNS), flush=True)
        peers += rows
        for row in rows:  # the whole run is long, so show these as they come too
            print(line(row, PEER_COLUMNS), file=sys.stderr)
        failed |= "FAILED" in own
    if peers:
        print(header(PEER_COLUMNS), *(line(row, PEER_COLUMNS) for row in peers), sep="\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
