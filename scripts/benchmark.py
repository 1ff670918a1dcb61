"""Measure jaxsae's time and memory, and print the results as a Markdown table.

Run it where jaxsae is installed, for example: .venv/bin/python scripts/benchmark.py

Each case runs in a process of its own with the compilation cache off. Cold is the first call,
which compiles; warm is the median of the calls after it; peak is the resident memory of the whole
process. Times are wall-clock on all cores, while the C floor uses one core.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import CASES, floor
from benchmarks.case import Case, Measurement, measure

DEFAULT_FLOOR = Path(__file__).resolve().parents[2] / "shared" / "bootstrap_floor.c"
COLUMNS = ["case", "size", "cold s", "warm s", "peak MB"]
COLUMNS += ["replicates", "µs each", "C floor µs", "ratio", "target"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    only_help = f"run this case alone; may be repeated. One of: {', '.join(CASES)}"
    parser.add_argument("--only", action="append", choices=CASES, metavar="NAME", help=only_help)
    parser.add_argument("--quick", action="store_true", help="smaller jobs; targets do not apply")
    parser.add_argument("--floor", type=Path, default=DEFAULT_FLOOR, help="the C floor's source")
    parser.add_argument("--in-process", choices=CASES, help=argparse.SUPPRESS)
    return parser.parse_args()


def measure_in_subprocess(case: Case, *, quick: bool) -> Measurement | None:
    """None if the case fails; its error is then on standard error."""
    command = [sys.executable, __file__, "--in-process", case.name, *(["--quick"] if quick else [])]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=False)
    return None if done.returncode else Measurement(*json.loads(done.stdout.splitlines()[-1]))


def describe(case: Case, result: Measurement, source: Path | None, *, quick: bool) -> list[str]:
    """The cells of a case's row, as far as they apply."""
    cells = [case.name, result.size, f"{result.cold_seconds:.2f}", f"{result.warm_seconds:.3f}"]
    cells.append(f"{result.peak_megabytes:.0f}")
    if result.replicates is None:
        return cells
    each = 1e6 * result.warm_seconds / result.replicates
    cells += [f"{result.replicates:,}", f"{each:.1f}"]
    if case.floor is None or source is None:
        return cells
    fastest = floor.microseconds_per_replicate(source, case.floor)
    ratio, target = each / fastest, case.floor.target
    verdict = "" if quick else f"{target:g}: {'met' if ratio <= target else 'MISSED'}"
    return [*cells, f"{fastest:.2f}", f"{ratio:.1f}", verdict]


def print_row(cells: list[str]) -> None:
    print("|", " | ".join(cells + [""] * (len(COLUMNS) - len(cells))), "|", flush=True)


def print_header() -> None:
    software = f"Python {platform.python_version()}, JAX {version('jax')}"
    print(f"{software}, {platform.system()} {platform.machine()}, {os.cpu_count()} cores\n")
    print_row(COLUMNS)
    print_row(["---"] * len(COLUMNS))


def report(cases: list[Case], source: Path | None, *, quick: bool) -> bool:
    """Print a row for each case as it ends, and return whether all of them ran."""
    if source and any(case.floor for case in cases) and (reason := floor.why_unavailable(source)):
        print(f"No comparison with the C floor: {reason}.", file=sys.stderr)
        source = None
    print_header()
    all_ran = True
    for case in cases:
        if case.needs and not case.needs.exists():
            print_row([case.name, f"skipped: no {case.needs.name}"])
            continue
        result = measure_in_subprocess(case, quick=quick)
        print_row(describe(case, result, source, quick=quick) if result else [case.name, "FAILED"])
        all_ran &= result is not None
    return all_ran


def main() -> int:
    arguments = parse_arguments()
    if arguments.in_process:
        print(json.dumps(measure(CASES[arguments.in_process], quick=arguments.quick)))
        return 0
    cases = [CASES[name] for name in arguments.only or CASES]
    return 0 if report(cases, arguments.floor, quick=arguments.quick) else 1


if __name__ == "__main__":
    sys.exit(main())
