"""A selection's table and options, and the data sets and models that follow from them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._analyses.selection.forward import Dataset, Search
from jaxsae._analyses.selection.scoring import Candidate, Scorer
from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._inference.capabilities import Capability
from jaxsae._inference.procedures import Bayes
from jaxsae._models.fay_herriot import Pooled
from jaxsae._models.model import Model, spec_of
from jaxsae._models.multivariate import crossed_formula
from jaxsae._results.methods import procedure_of
from jaxsae._results.safeguards import require_bounded_likelihood
from jaxsae._results.sampling_models import sampling_model
from jaxsae._results.specification import Specification
from jaxsae._tables.candidates import term_columns
from jaxsae._tables.formula import parse_formula, quoted
from jaxsae.core import AreaData

_NEEDS_A_MEAN = 5


class Structure(NamedTuple):
    """Of a multivariate model: "equal" or "separate" coefficients, and its covariance."""

    coefficients: str
    covariance: str


@dataclass(frozen=True, eq=False)
class Task:
    """`complete` marks the rows of `table` that have every candidate."""

    formula: str
    table: pd.DataFrame
    complete: np.ndarray
    terms: Mapping[str, str]
    model_class: Any
    options: Mapping[str, Any]
    edition: str | None
    criterion: str
    method: str
    prior_scale: float | None
    max_terms: int | None
    seed: int
    level: float

    @cached_property
    def editions(self) -> dict[Any, np.ndarray]:
        """The rows of each edition, in order."""
        if self.edition is None:
            return {None: np.ones(len(self.table), bool)}
        codes, labels = pd.factorize(self.table[self.edition], sort=True)
        return {label: codes == code for code, label in enumerate(labels.tolist())}

    def formula_with(
        self, selected: list[str], structure: Structure | None = None, *, pooled: bool = False
    ) -> str:
        terms = [self.terms[name] for name in selected]
        parsed = parse_formula(self.formula)
        left, right = parsed.left.text, parsed.right.text
        if structure is not None:
            outcome, side = self.options["outcome"], parsed.right
            forced = [text for text, names in side.spelled() if names != {outcome}]
            offsets = side.spelled_offsets()
            return crossed_formula(left, outcome, forced + terms, offsets, structure.coefficients)
        terms = [f"C({quoted(str(self.edition))})"] * pooled + terms
        return f"{left} ~ {' + '.join(terms if right == '1' and terms else [right, *terms])}"

    def model(
        self,
        selected: list[str],
        rows: Any,
        structure: Structure | None = None,
        *,
        pooled: bool = False,
    ) -> Model:
        formula = self.formula_with(selected, structure, pooled=pooled)
        table = self.table[rows] if isinstance(rows, np.ndarray) else rows
        if pooled:
            return Pooled(formula, table, edition=str(self.edition), **self.options)
        extra = {} if structure is None else {"covariance": structure.covariance}
        return self.model_class(formula, table, **{**self.options, **extra})

    def fit(self, model: Model) -> Any:
        return model.fit(
            self.method, level=self.level, seed=self.seed, prior_scale=self.prior_scale
        )

    def prepare(
        self, groups: list[np.ndarray], structure: Structure | None = None, *, pooled: bool = False
    ) -> tuple[Search, list[Dataset]]:
        """The search over these groups of rows, each of which is fitted by itself."""
        whole, groups = groups, [rows & self.complete for rows in groups]
        starts = self._models([], groups, structure, pooled)
        additive = Capability.ADDITIVE in starts[0].capabilities
        objection = partial(
            self._objection, groups=groups, structure=structure, pooled=pooled, additive=additive
        )
        datasets = [
            self._dataset(it, rows, structure, flat=pooled)
            for it, rows in zip(starts, groups, strict=True)
        ]
        areas = [it.table.areas for it in starts]
        if starts[0].related is None and len(datasets) > 1:
            every = reduce(pd.Index.union, areas)
            datasets = [_widened(*it, every, None) for it in zip(datasets, areas, strict=True)]
        elif starts[0].related is not None and not self.complete.all():
            # An area that lacks a candidate still links its neighbours, as in the chosen fit.
            full = self._models([], whole, structure, pooled)
            datasets = [
                _widened(dataset, own, it.table.areas, it.related)
                for dataset, own, it in zip(datasets, areas, full, strict=True)
            ]
        return self._search(starts[0], datasets, objection), datasets

    def _models(
        self,
        selected: list[str],
        groups: list[np.ndarray],
        structure: Structure | None,
        pooled: bool,
    ) -> list[Specification]:
        # The chosen model will give any warning again.
        with warnings.catch_warnings(action="ignore", category=JaxsaeWarning):
            return [
                spec_of(self.model(selected, rows, structure, pooled=pooled)) for rows in groups
            ]

    def _objection(
        self,
        selected: list[str],
        groups: list[np.ndarray],
        structure: Structure | None,
        pooled: bool,
        additive: bool,
    ) -> str:
        # The search's own test of collinearity settles one column, but not if it separates zeros.
        if structure is None and additive and self._columns[selected[-1]].shape[1] == 1:
            return ""
        try:
            self._models(selected, groups, structure, pooled)
        except InputError as error:
            return str(error).rstrip(".")
        return ""

    def _search(self, model: Specification, datasets: list[Dataset], objection: Any) -> Search:
        if self.criterion.startswith("crv"):
            model.require(Capability.ONE_ESTIMATE, "Cross-validation")
        if self.criterion.startswith("waic") and model.table.sampling.ndim == 3:
            raise InputError('With correlated sampling errors, use criterion="caic".')
        widths = [
            [np.shape(it.trial.data.covariates)[-1], *(X.shape[-1] for X in it.candidates.values())]
            for it in datasets
        ]
        procedure = procedure_of(model, self.method, self.prior_scale)
        scorer = Scorer(model.effects, procedure, self.criterion, max(map(sum, widths)), self.seed)
        flat = isinstance(procedure, Bayes) and procedure.prior.flat
        return Search(scorer, _NEEDS_A_MEAN if flat else 2, self.max_terms, objection)

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        """Of the complete rows."""
        table = self.table[self.complete]
        return {
            name: term_columns(text, table, table[[self.options["area"]]])
            for name, text in self.terms.items()
        }

    def _noisy_block(self, name: str, rows: np.ndarray, start: Specification) -> np.ndarray:
        """The design with a term, from which the search keeps what is new."""
        try:
            return _with_slopes(self._models([name], [rows], None, False)[0])
        except InputError:  # nothing is new, so the term is skipped as collinear
            return _with_slopes(start)

    def _dataset(
        self, model: Specification, rows: np.ndarray, structure: Structure | None, *, flat: bool
    ) -> Dataset:
        table, noise = model.table, model.noise
        require_bounded_likelihood(table)
        blocks = {name: table.cells(it[rows[self.complete]]) for name, it in self._columns.items()}
        if noise is not None:
            blocks = {name: self._noisy_block(name, rows, model) for name in blocks}
        if structure is not None and structure.coefficients == "separate":
            own = np.eye(table.direct.shape[1])[:, :, None]
            blocks = {
                name: (own * it[:, :, None]).reshape(*it.shape[:2], -1)
                for name, it in blocks.items()
            }
        sampling, is_additive = sampling_model(model), Capability.ADDITIVE in model.capabilities
        arrays = [
            table.less_offset if is_additive else table.direct,
            _with_slopes(model),
            table.sampling,
            sampling.counted,
            *blocks.values(),
        ]
        determinants, times = sampling.log_determinants(), model.times
        if flat:  # Pooled editions are independent areas, which the scalar solver is fastest on.
            determinants = np.log(
                2 * np.pi * np.where(sampling.counted, table.sampling, 0.5 / np.pi)
            ).ravel()
            arrays, times = [it.reshape(-1, 1, *it.shape[2:]) for it in arrays], times[:1]
        trial = Candidate(
            AreaData(arrays[0], arrays[1], arrays[2], times),
            arrays[3],
            determinants.sum(),
            noise and (noise.slopes[:, -1:], noise.covariances),
            model.related,
            model.law and (model.law, None if is_additive else table.offset),
        )
        return Dataset(trial, determinants, dict(zip(blocks, arrays[4:], strict=True)))


def _with_slopes(spec: Specification) -> np.ndarray:
    """See `Candidate`."""
    slopes = [] if spec.noise is None else [spec.noise.slopes[:, :-1].swapaxes(1, 2)]
    return np.concatenate([spec.table.covariates, *slopes], axis=1)


def _widened(dataset: Dataset, own: pd.Index, every: pd.Index, related: Any) -> Dataset:
    """With the areas that it lacks as unsampled ones."""
    places = own.get_indexer(every)
    longer, absent = dataset.resampled(places), places < 0
    np.asarray(longer.trial.data.direct)[absent] = np.nan
    longer.trial.counted[absent], longer.log_determinants[absent] = False, 0
    trial = longer.trial._replace(constant=dataset.trial.constant, related=related)
    return Dataset(trial, longer.log_determinants, longer.candidates)
