"""`jaxsae cache`."""

import os
import warnings
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import jaxsae
from jaxsae._cache import entries
from jaxsae._cache.folder import VARIABLE, configured, private_folder, turned_off_by
from jaxsae._cli.console import printing, say
from jaxsae._errors import InputError, JaxsaeWarning

if TYPE_CHECKING:
    import pandas as pd

_COMMON_AREAS = 32, 64, 128, 192, 256, 384, 512


class Action(StrEnum):
    SHOW = "show"
    CLEAR = "clear"
    FILL = "fill"


def cache(
    action: Annotated[Action, Argument(help="What to do.")] = Action.SHOW,
    areas: Annotated[
        list[int] | None,
        Option(min=10, help="Fill it for this many areas. Repeatable; by default up to 512."),
    ] = None,
    periods: Annotated[
        list[int] | None,
        Option(min=3, help="Also for Rao-Yu and dynamic fits of this many periods. Repeatable."),
    ] = None,
) -> None:
    """Show, clear or fill the cache of compiled programs."""
    if action is not Action.FILL and (areas or periods):
        raise InputError("areas= and periods= are for `jaxsae cache fill`.")
    folder = Path(configured()).expanduser() if turned_off_by() else private_folder()
    if action is Action.CLEAR:
        entries.shrink(folder, 0)
        if entries.listed(folder):
            raise InputError(f"Cannot delete the files in {folder}.")
    if action is Action.FILL:
        if variable := turned_off_by():
            raise InputError(f"The cache is turned off by the variable {variable}.")
        if not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write to {folder}. Name another folder in {VARIABLE}.")
        with warnings.catch_warnings(action="ignore", category=JaxsaeWarning):
            for count in areas or _COMMON_AREAS:
                _fill(count, periods or [])
    with printing() as stream:
        print(_description(folder), file=stream)


def _description(folder: Path) -> str:
    found, state = entries.listed(folder), "on" if os.access(folder, os.W_OK) else "read-only"
    facts = {
        "Folder": folder,
        "State": f"off, by the variable {turned_off_by()}" if turned_off_by() else state,
        "Programs": sum(it.path.name.endswith((".program", "-cache")) for it in found),
        "Size": f"{sum(it.size for it in found) / 2**20:.1f} MB of {entries.MAX_BYTES // 2**20} MB",
    }
    return "\n".join(f"{name:<9} {value}" for name, value in facts.items())


def _synthetic(areas: int, periods: int) -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    area, period = np.divmod(np.arange(areas * periods), periods)
    x, noise = rng.normal(size=(2, len(area)))
    y = x + rng.normal(size=areas)[area] + 1.5 * noise
    return pd.DataFrame({"area": area, "period": period, "x": x, "y": y, "se": 1.0})


def _fill(areas: int, periods: list[int]) -> None:
    """Programs depend on sizes and not on values, so synthetic data compile the user's."""
    say(f"Compiling for {areas:,} areas")
    model = jaxsae.FayHerriot("y ~ x", _synthetic(areas, 1), area="area", se="se")
    fit = model.fit()
    model.fit("hb")
    jaxsae.diagnose(fit)
    jaxsae.bootstrap(fit)
    jaxsae.aggregate(fit, weights="se")
    for count in periods:
        say(f"Compiling for {areas:,} areas by {count} periods")
        table = _synthetic(areas, count)
        for kind in (jaxsae.RaoYu, jaxsae.Dynamic):
            for formula in ("y ~ x", "y ~ x + C(period)"):
                temporal = kind(formula, table, area="area", time="period", se="se").fit()
                temporal.contrast({0: -1, 1: 1})
