"""The flags that benchmark a fit to published totals and add it up by region."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxsae
from jaxsae._cli.files import Reader
from jaxsae._cli.options import number_or_text
from jaxsae._errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxsae._tables import AreaTable


@contextmanager
def _in_these_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = str(error).replace("target=", "benchmark=").replace("a dict", "--benchmark-file")
        raise InputError(message.replace("method=", "benchmark_method=")) from None


@dataclass(frozen=True, kw_only=True)
class TotalFlags:
    by: Annotated[str | None, Option(help="Also give totals by this column of regions.")] = None
    totals_out: Annotated[
        Path | None, Option(help="Write the totals here. A workbook and a report hold them too.")
    ] = None
    sums: Annotated[
        bool, Option("--sums", help="Totals are weighted sums, and not weighted means.")
    ] = False
    benchmark: Annotated[
        str | None, Option(help="Adjust to this published total: a number, a column or direct.")
    ] = None
    benchmark_by: Annotated[str | None, Option(help="There is one for each of these regions.")] = (
        None
    )
    benchmark_file: Annotated[
        Path | None, Option(help="The file with that column, a row for each total.")
    ] = None
    benchmark_method: Annotated[
        str | None, Option(help="lagrange (default), ratio or difference.")
    ] = None
    benchmark_mse: Annotated[str | None, Option(help="added (default) or reduced.")] = None

    def __post_init__(self) -> None:
        given = [f"{name}=" for name, it in vars(self).items() if "benchmark_" in name and it]
        if given and self.benchmark is None:
            raise InputError(f"{' and '.join(given)} needs benchmark= too.")
        if self.sums and not self.are_used:
            raise InputError("--sums needs by=, totals_out= or benchmark= too.")

    @property
    def adds_up(self) -> bool:
        return self.by is not None or self.totals_out is not None

    @property
    def are_used(self) -> bool:
        return self.adds_up or self.benchmark is not None

    def columns(self) -> list[str | None]:
        return [self.by, self.benchmark_by, None if self.benchmark_file else self.benchmark]

    def _weighing(self, weights: str | None) -> dict[str, Any]:
        return {"weights": 1 if weights is None else weights, "mean": not self.sums}

    def require_weights(self, weights: str | None) -> None:
        if self.are_used and weights is None and not self.sums:
            raise InputError(
                "A total of rates or means needs the areas' population sizes, as weights=. For a "
                "plain sum of counts, give --sums."
            )

    def require_possible(self, table: "AreaTable", weights: str | None, reader: Reader) -> None:
        """Before a long fit."""
        from jaxsae._analyses.totals import BENCHMARK_METHODS, MSE_VIEWS
        from jaxsae._tables import require_choice
        from jaxsae._tables.groups import read_groups, read_targets

        if weights is not None:
            table.cell_values(weights, "weights=", least=0)
        weighing = self._weighing(weights)
        with warnings.catch_warnings(action="ignore"):  # they come again after it
            if self.adds_up:
                read_groups(table, by=self.by, **weighing)
            if self.benchmark is not None:
                method, view = self.benchmark_method or "lagrange", self.benchmark_mse or "added"
                require_choice("--benchmark-method", method, BENCHMARK_METHODS)
                require_choice("--benchmark-mse", view, MSE_VIEWS)
                with _in_these_flags():
                    by, target = self._targets(table, reader)
                    read_targets(table, read_groups(table, by=by, **weighing), target)

    def benchmarked(self, fit: "jaxsae.Fit", weights: str | None, reader: Reader) -> Any:
        """Or the fit itself."""
        from jaxsae._results.fits import fitted_of

        if self.benchmark is None:
            return fit
        by, target = self._targets(fitted_of(fit, "fit").table.as_given, reader)
        options: dict[str, Any] = {"method": self.benchmark_method, "mse": self.benchmark_mse}
        options = {name: it for name, it in options.items() if it is not None}
        with _in_these_flags():
            return jaxsae.benchmark(fit, target=target, by=by, **self._weighing(weights), **options)

    def _targets(self, table: "AreaTable", reader: Reader) -> tuple[str | None, Any]:
        if self.benchmark_file is None:
            return self.benchmark_by, number_or_text(self.benchmark)
        return self._published(table, reader)

    def _published(self, table: "AreaTable", reader: Reader) -> tuple[str | None, Any]:
        """The file's totals, by the model's own labels."""
        import pandas as pd

        from jaxsae._tables.columns import Columns, read_numbers
        from jaxsae._tables.labels import as_labels, loose
        from jaxsae._tables.messages import name_labels, numbered

        assert self.benchmark_file is not None
        names = [self.benchmark, self.benchmark_by, self.by]
        ours = table.keys.iloc[:, 1:]
        rows = Columns(reader.read_companion(self.benchmark_file, [], [*names, *ours]))
        by = self.benchmark_by or (self.by if self.by in rows.names else None)
        if by is not None and by not in ours:
            ours = pd.concat([table.source.get(by, "benchmark_by="), ours], axis=1)
        values = read_numbers(rows.get(self.benchmark, "benchmark="), numbered(len(rows.index)))

        def spelt(columns: Any) -> list[Any]:
            texts = [[it and loose(it) for it in as_labels(column)] for column in columns]
            return list(zip(*texts, strict=True))

        theirs = spelt(rows.get(it, "benchmark_file=") for it in ours) or [()] * len(values)
        if len(found := dict(zip(theirs, values, strict=True))) < len(values):
            raise InputError(
                f"{self.benchmark_file} has several rows for one total. Name its column of regions "
                "with benchmark_by=."
            )
        if ours.shape[1] == 0:
            return by, float(values[0])
        if spare := [
            ", ".join(map(str, it)) for it in found.keys() - spelt(ours[it] for it in ours)
        ]:
            warn(f"No area belongs to {name_labels(sorted(spare))} of {self.benchmark_file}.")
        labels = ours.iloc[:, 0] if ours.shape[1] == 1 else ours.itertuples(False, None)
        return by, dict(zip(labels, map(found.get, spelt(ours[it] for it in ours)), strict=True))

    def totals(self, result: Any, weights: str | None, contrast: Any) -> "pd.DataFrame | None":
        """Each region's, and then the nation's, whose region is "all"."""
        if not self.adds_up:
            return None
        options = self._weighing(weights) | {"contrast": contrast}
        return self.stacked(lambda by: jaxsae.aggregate(result, by=by, **options))

    def stacked(self, total_by: Any) -> "pd.DataFrame":
        import pandas as pd

        from jaxsae._results.digits import count_keys

        whole = total_by(None)
        if self.by is None or self.by in whole.columns[: count_keys(list(whole))]:
            return whole
        regions = total_by(self.by)
        name = "(all)" if (regions.iloc[:, 0] == "all").any() else "all"
        return pd.concat([regions, whole.assign(**{regions.columns[0]: name})], ignore_index=True)
