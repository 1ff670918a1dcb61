"""The flags that say how a result is presented, and the order in which that happens."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from jaxsae._cli import options as shared
from jaxsae._cli.console import as_flags, emit, going_on_if_held, require_destinations, say

if TYPE_CHECKING:
    import pandas as pd

    from jaxsae._analyses.publishing.verdict import Criteria, Verdict


@dataclass(frozen=True, kw_only=True)
class OutputFlags:
    out: shared.Out = None
    report: shared.Report = None
    label: Annotated[str | None, Option(help="The column of the areas' names.")] = None
    cv_threshold: Annotated[
        float | None, Option(help="The largest reliable CV, 0.2 by default. Adds a quality flag.")
    ] = None
    checks: Annotated[bool, Option(help="Test the model for the verdict.")] = True

    def require_usable(self, *inputs: Path | None) -> None:
        from jaxsae._analyses.publishing.annotations import require_threshold

        require_destinations(self.out, self.report, *inputs)
        if self.cv_threshold is not None:
            require_threshold(self.cv_threshold)

    def names_in(self, table: "pd.DataFrame", area: str) -> "pd.Series | None":
        from jaxsae._tables.columns import Columns

        if self.label is None:
            return None
        columns = Columns(table)
        return columns.get(self.label, "label=").set_axis(columns.get(area, "area="))

    def criteria(self, result: Any, **options: Any) -> "Criteria":
        from jaxsae._analyses.publishing.verdict import criteria_for

        if self.cv_threshold is not None:
            options["cv_threshold"] = self.cv_threshold
        return criteria_for(result, checks=self.checks, **options)

    def annotated(self, table: "pd.DataFrame", criteria: "Criteria") -> "pd.DataFrame":
        from jaxsae._analyses.publishing.annotations import with_quality

        table = table if criteria.names is None else criteria.names.added_to(table)
        is_graded = self.cv_threshold is not None and "cv" in table
        return with_quality(table, criteria.cv_threshold) if is_graded else table

    def present(
        self, result: Any, table: "pd.DataFrame", criteria: "Criteria", **parts: Any
    ) -> None:
        """The table comes first, as the checks take a while."""
        emit(self.annotated(table, criteria), self.out)
        verdict = judged(result, criteria, parts.get("indicators"))
        write_report(result, verdict, criteria, self.report, **parts)


def judged(result: Any, criteria: "Criteria", indicators: Any = None) -> "Verdict":
    from jaxsae._analyses.publishing.verdict import verdict_of

    verdict = verdict_of(result, criteria, indicators).respelt(as_flags)
    say(f"\n{verdict.text()}")
    return verdict


def write_report(
    result: Any, verdict: "Verdict", criteria: "Criteria", path: Path | None, **parts: Any
) -> None:
    if path is not None:
        from jaxsae._report import page_of
        from jaxsae._report.writing import write_page

        page = page_of(result, **parts)
        with going_on_if_held():
            write_page(page._replace(notes=[*map(as_flags, page.notes)]), verdict, criteria, path)
            say(f"Wrote the report to {path}")
