"""The flags of a unit-level model: its population's files, and the indicators to predict."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxsae._cli.files import Reader
from jaxsae._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    import jaxsae


@dataclass(frozen=True, kw_only=True)
class UnitFlags:
    means: Annotated[Path | None, Option(help="A file of each area's covariate means.")] = None
    census: Annotated[
        Path | None, Option(help="Or: a file of all units. Parquet is read in chunks.")
    ] = None
    key: Annotated[str | None, Option(help="The column that links sample and census.")] = None
    household_size: Annotated[str | None, Option(help="The column of persons in a unit.")] = None
    shift: Annotated[float | None, Option(help="What is added before the transform.")] = None
    power: Annotated[float | None, Option(help="Of box_cox; by default it is estimated.")] = None

    def options(self, reader: Reader, area: str, names: Iterable[str | None]) -> dict[str, Any]:
        """As the library takes them, with the files read."""
        found, names = dict(vars(self)), [area, self.key, self.household_size, *names]
        if self.means is not None:
            found["means"] = reader.read_companion(self.means, area, names)
        if self.census is not None and (reader.missing or not _is_parquet(self.census)):
            found["census"] = reader.read_companion(self.census, area, names)
        return found


def _is_parquet(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in (".parquet", ".pq")


@dataclass(frozen=True, kw_only=True)
class IndicatorFlags:
    indicators: Annotated[
        str | None, Option(help="Write these from the census, as in poverty_rate,gini,median.")
    ] = None
    poverty_line: Annotated[float | None, Option(help="In the unit of the response.")] = None
    relative_line: Annotated[
        float | None, Option(help="Or: as a share of the median, such as 0.6.")
    ] = None
    census_draws: Annotated[
        int | None, Option(min=1, help="For indicators without a closed form; 50 by default.")
    ] = None
    residual_bootstrap: Annotated[
        bool, Option("--residual-bootstrap", help="Resample residuals for the indicators' MSE.")
    ] = False

    def __post_init__(self) -> None:
        given = [
            f"{name}=" for name, it in vars(self).items() if it is not None and it is not False
        ]
        if given and self.indicators is None:
            raise InputError(f"{' and '.join(given)} needs indicators= too.")

    def table(
        self, fit: "jaxsae.Fit", replicates: int | None, seed: int, by: Any = None
    ) -> "pd.DataFrame":
        counts = {"draws": self.census_draws, "replicates": replicates}
        return fit.indicators(
            [it.strip() for it in str(self.indicators).split(",")],
            poverty_line=self.poverty_line,
            relative_line=self.relative_line,
            bootstrap="residual" if self.residual_bootstrap else "parametric",
            seed=seed,
            by=by,
            **{name: it for name, it in counts.items() if it is not None},  # type: ignore[arg-type]
        )
