"""The entry point of selection, and the checks of its options."""

from collections.abc import Sequence
from typing import Any

from jaxsae._analyses.selection.scoring import CRITERIA, METHODS_FOR
from jaxsae._analyses.selection.selection import Selection
from jaxsae._analyses.selection.strategies import STRATEGIES
from jaxsae._analyses.selection.task import Task
from jaxsae._errors import InputError
from jaxsae._models.fay_herriot import FayHerriot
from jaxsae._models.model import Model, kind_of
from jaxsae._models.multivariate import MultivariateFayHerriot
from jaxsae._models.relating import RELATING
from jaxsae._results.methods import read_prior_scale
from jaxsae._results.unit_specification import UnitSpecification
from jaxsae._tables import name_labels, name_rows, require_choice, require_count, require_seed
from jaxsae._tables.candidates import complete_rows, principal_components, spell_candidates
from jaxsae._tables.columns import Columns
from jaxsae._tables.formula import parse_formula
from jaxsae._tables.layout import read_keys
from jaxsae._tables.messages import as_list, require_level
from jaxsae._waiting import announced


@announced("Comparing the candidates")
def select(
    formula: str,
    table: Any,
    *,
    candidates: Sequence[str],
    area: str,
    criterion: str = "caic",
    method: str | None = None,
    edition: str | None = None,
    strategy: str = "average",
    reference: Any = None,
    components: int | None = None,
    max_terms: int | None = None,
    model: type[Model] | None = None,
    prior_scale: float | None = None,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> Selection:
    """Add covariates one at a time, each time the one that lowers a criterion most.

    Args:
        formula: Where the search starts, such as "y ~ 1". Its terms are forced in.
        table: The data. All candidates are compared on the rows that have every one of them.
        candidates: Columns or formula terms, such as "x" or "C(region)". A factor enters whole.
        area: The column that names the area.
        criterion: "caic"; "crv" (leave-one-out refits) or "crv_fixed" (at a fixed variance);
            "waic" or "waic_se" (a step must gain a standard error); "aic" or "bic".
        method: How candidates are fitted. By default "ml" for AIC and BIC, "hb" for independent
            areas with one variance, and otherwise "nuts" with WAIC or else the model's default.
        edition: The column of years, for a repeated survey.
        strategy: With editions, choose on one ("reference"), on each ("annual"), on all together
            with common coefficients ("pooled"), or by the mean criterion ("average").
        reference: The reference edition; by default the first.
        components: Offer this many principal components in place of the numeric candidates.
        max_terms: Stop after this many steps.
        model: The class of model. By default `FayHerriot`, or with `outcome=`
            `MultivariateFayHerriot`, whose six fixed and random structures are all searched.
        prior_scale: As for `model.fit`.
        level: The coverage of the chosen fit's intervals.
        seed: The seed of NUTS.
        **options: For the model, such as `se`, `time`, `outcome` or `missing_covariates`.

    Returns:
        The chosen terms, the path to them and their fit.

    Raises:
        InputError: If the starting formula cannot be fitted, or the criterion does not apply to the
            model.

    Source:
        Buelens and van den Brakel (2014).

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> options = {"area": "small_area", "se": "std_error", "candidates": ["C(major_area)"]}
        >>> selection = jaxsae.select("direct_est ~ 1", milk, **options)
        >>> selection.selected
        ['C(major_area)']
    """
    require_choice("criterion", criterion, CRITERIA)
    require_choice("strategy", strategy, STRATEGIES)
    model = _read_model(model, edition, options)
    method = _read_method(method, criterion, model, options)
    prior_scale = read_prior_scale(prior_scale, [method])
    columns = Columns(table)
    keys = read_keys(columns, area, edition or options.get("time"), options.get("outcome"))
    terms = spell_candidates(as_list(candidates), columns)
    parsed = parse_formula(formula)
    inputs = list(parsed.left.roles(columns))
    if parsed.response in terms or (len(inputs) == 1 and inputs[0] in terms):
        raise InputError(f"The response {parsed.response!r} cannot be a candidate.")
    forced = [text for text, _ in parsed.right.spelled()]
    exclude = options.get("missing_covariates") == "exclude"
    complete = complete_rows([*forced, *terms.values()], columns, keys, exclude=exclude)
    left_out = f"The candidates are compared without {name_rows(keys, ~complete)}, which lack one."
    notes = [] if complete.all() else [left_out]
    frame, reduced = columns.frame().set_axis(columns.index), None
    if components is not None and "covariate_se" in options:
        raise InputError("components= would hide the errors of the covariates. Offer them singly.")
    if components is not None:
        reduced = principal_components(terms, frame[complete], keys[complete], components)
        frame = reduced.added_to(frame, keys)
        others = {name: text for name, text in terms.items() if name not in reduced.terms}
        terms = {name: name for name in reduced.loadings.columns} | others
    task = Task(
        formula=formula,
        table=frame,
        complete=complete,
        terms=terms,
        model_class=model,
        options=kind_of(model).for_selection(options | {"area": area}),
        edition=edition,
        criterion=criterion,
        method=method,
        prior_scale=prior_scale,
        max_terms=None if max_terms is None else require_count("max_terms", max_terms, 0),
        seed=require_seed(seed),
        level=require_level(level),
    )
    return Selection(task, strategy, _read_reference(reference, task), reduced, notes)


def _read_model(model: Any, edition: str | None, options: dict[str, Any]) -> type[Model]:
    if model is None and options.get("time") is not None:
        raise InputError("With time=, say which model to use, as in model=jaxsae.Dynamic.")
    if model is None:
        model = FayHerriot if options.get("outcome") is None else MultivariateFayHerriot
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise InputError(f"model must be a class such as jaxsae.Dynamic, not {model!r}.")
    if issubclass(kind_of(model), UnitSpecification):
        raise InputError("select needs an area-level model. Compare unit-level fits by fit.caic.")
    if edition is not None and not kind_of(model).takes_editions:
        raise InputError("edition= applies to the Fay-Herriot model alone.")
    return model


def _read_method(
    method: str | None, criterion: str, model: type[Model], options: dict[str, Any]
) -> str:
    kind, needed = kind_of(model), METHODS_FOR.get(criterion)
    if method is None:
        more = any(options.get(it) is not None for it in RELATING)  # parameters than a variance
        more |= options.get("distribution") == "t"
        method = kind.default_method if more else kind.selection_method or kind.default_method
        return method if needed is None or method in needed else needed[-1]
    if needed is not None:
        require_choice(f"For {criterion}, method", method, needed)
    return method


def _read_reference(reference: Any, task: Task) -> Any:
    if reference is None:
        return next(iter(task.editions))
    for label in task.editions:
        if task.edition is not None and (label == reference or str(label) == reference):
            return label
    raise InputError(f"reference= must be an edition: {name_labels(task.editions, limit=12)}.")
