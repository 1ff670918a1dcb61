"""Candidate terms for a selection: their columns, common rows and principal components."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns
from jaxsae._tables.design import design_matrix, find_usable, read_covariates
from jaxsae._tables.formula import Side, parse_terms, quoted
from jaxsae._tables.messages import Floats, Mask, name_labels, require_count


def spell_candidates(candidates: Sequence[str], columns: Columns) -> dict[str, str]:
    """Each candidate as formula text. A column's name needs no backticks."""
    if not candidates or not all(isinstance(name, str) for name in candidates):
        raise InputError("candidates= must list one or more columns or terms, such as 'C(region)'.")
    return {name: quoted(name) if name in columns.names else name for name in candidates}


def _side(text: str) -> Side:
    return parse_terms(text, intercept=False)


def complete_rows(
    terms: Sequence[str], columns: Columns, keys: pd.DataFrame, *, exclude: bool
) -> Mask:
    return find_usable(read_covariates(_side(" + ".join(terms)), columns), keys, exclude=exclude)


def term_columns(text: str, table: pd.DataFrame, keys: pd.DataFrame) -> Floats:
    """A term's columns with every level of its factors, whatever else is in the model."""
    side = _side(text)
    return design_matrix(
        side, table[[it for it in side.roles(Columns(table.iloc[:1])) if it in table]], keys
    )[0]


@dataclass(frozen=True, eq=False)
class Components:
    """Principal components of standardised candidates, by `loadings` (candidate by component)."""

    terms: dict[str, str]
    centre: Floats
    scale: Floats
    loadings: pd.DataFrame

    def added_to(self, table: Any, keys: pd.DataFrame) -> pd.DataFrame:
        """The table with a column for each component, empty where a candidate is missing."""
        columns = Columns(table)
        if clash := [name for name in self.loadings if name in columns.names]:
            raise InputError(f"The table already has a column {name_labels(clash)}. Rename it.")
        frame, rows = (
            columns.frame(),
            complete_rows(list(self.terms.values()), columns, keys, exclude=True),
        )
        values = np.full((len(frame), len(self.terms)), np.nan)
        values[rows] = np.hstack(
            [term_columns(it, frame[rows], keys[rows]) for it in self.terms.values()]
        )
        frame[list(self.loadings.columns)] = (
            (values - self.centre) / self.scale @ self.loadings.to_numpy()
        )
        return frame.set_axis(columns.index)


def principal_components(
    terms: dict[str, str], table: pd.DataFrame, keys: pd.DataFrame, count: int
) -> Components:
    """Of the candidates that are one varying column each."""
    blocks = {name: term_columns(text, table, keys) for name, text in terms.items()}
    single = {name: it for name, it in blocks.items() if it.shape[1] == 1 and np.ptp(it) > 0}
    if require_count("components", count, 1) > len(single):
        raise InputError(
            f"components= can be at most {len(single)}, the number of numeric candidates."
        )
    values = np.hstack(list(single.values()))
    centre, scale = values.mean(0), values.std(0)
    _, spread, vectors = np.linalg.svd((values - centre) / scale, full_matrices=False)
    vectors = vectors[: min(count, (spread > 1e-9 * spread[0]).sum())]
    vectors *= np.sign([row[np.abs(row).argmax()] for row in vectors])[:, None]
    loadings = pd.DataFrame(vectors.T, list(single), [f"PC{j + 1}" for j in range(len(vectors))])
    return Components({name: terms[name] for name in single}, centre, scale, loadings)
