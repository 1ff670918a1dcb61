"""Parsing a formula, and finding which columns it reads and how."""

import ast
import builtins
import functools
import keyword
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns
from jaxsae._tables.messages import show

# "term": a term by itself; "factor": the whole argument of C(); "label": otherwise inside C(),
# compared with text, or the owner of a method; "number": anywhere else in an expression.
Role = Literal["term", "factor", "label", "number"]

_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_SUMMAND = rf" *(?:{_NAME}|C\({_NAME}\)) *"
_PLAIN_SUM = re.compile(rf" *{_NAME} *~(?: *1 *|{_SUMMAND}(?:\+{_SUMMAND})*)")


class Use(NamedTuple):
    name: str
    role: Role


class Factor(NamedTuple):
    expr: str
    kind: str  # formulaic's: "literal", "lookup" of a column, or "python"


Term = tuple[Factor, ...]
INTERCEPT: Term = (Factor("1", "literal"),)


@dataclass(frozen=True)
class Side:
    """One side of a formula. Each term is a product of factors."""

    formula: str
    part: Literal["lhs", "rhs"]
    terms: tuple[Term, ...]
    offsets: tuple[Term, ...] = ()  # each is one offset(...); they are not among `terms`

    def for_formulaic(self) -> Any:
        from formulaic import SimpleFormula
        from formulaic.parser import types

        return SimpleFormula(
            types.Term(types.Factor(it.expr, eval_method=it.kind) for it in term)
            for term in self.terms
        )

    @property
    def offset_side(self) -> "Side":
        terms = tuple(
            (Factor("I" + it.expr.removeprefix("offset"), it.kind),) for (it,) in self.offsets
        )
        return Side(self.formula, self.part, terms)

    @functools.cached_property
    def uses(self) -> tuple[Use, ...]:
        return tuple(use for term in self.terms + self.offsets for use in _term_uses(term))

    def roles(self, columns: Columns) -> dict[str, set[Role]]:
        """The roles of each name that must be a column, unlike `np` or `float`."""
        found: dict[str, set[Role]] = {}
        for name, role in self.uses:
            if name in columns.names or role in ("term", "factor") or not _is_provided(name):
                found.setdefault(name, set()).add(role)
        return found

    def spelled_offsets(self) -> list[str]:
        """Those texts of `spelled` that are offsets. They must stay out of interactions."""
        return [_spell(factor) for (factor,) in self.offsets]

    def spelled(self) -> list[tuple[str, set[str]]]:
        """Each term but the intercept, then each offset, as text with the names that it reads."""
        return [
            (":".join(map(_spell, term)), {use.name for use in _term_uses(term)})
            for term in self.terms + self.offsets
            if term != INTERCEPT
        ]


def _is_provided(name: str) -> bool:
    from formulaic.transforms import TRANSFORMS

    return name in TRANSFORMS or isinstance(getattr(builtins, name, None), type)


def quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _is_offset(factor: Factor) -> bool:
    return factor.kind == "python" and factor.expr.startswith("offset(")


def _spell(factor: Factor) -> str:
    if factor.kind == "lookup":
        return quoted(factor.expr)
    is_call = _is_offset(factor) or re.fullmatch(r"[\w.]+\([^()]*\)", factor.expr)
    return f"{{{factor.expr}}}" if factor.kind == "python" and not is_call else factor.expr


class ParsedFormula(NamedTuple):
    response: str
    left: Side
    right: Side


def parse_formula(formula: str) -> ParsedFormula:
    """Split 'response ~ covariates', refusing every other shape."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    return _parse(formula)


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> ParsedFormula:
    before, after = _plain_terms(formula) or _general_terms(formula)
    offsets = tuple(term for term in after if any(map(_is_offset, term)))
    if any(len(term) > 1 for term in offsets) or re.search(r"-\s*offset\(", formula):
        raise InputError(
            f"In {show(formula)}, an offset can only be added, as in 'y ~ x + offset(z)'."
        )
    after = tuple(term for term in after if term not in offsets)
    if offsets and not after:
        raise InputError(
            f"The formula {show(formula)} has an offset but no coefficient. Keep the intercept."
        )
    left, right = Side(formula, "lhs", before), Side(formula, "rhs", after, offsets)
    if len(before) != 1 or len(before[0]) != 1 or not left.uses:
        raise InputError(
            f"The formula {show(formula)} must have one response before '~'. Write arithmetic "
            "as I(a + b), and a name with spaces or signs in backticks; for several outcomes, "
            "stack them in one column and use outcome=."
        )
    if before[0] in after:
        raise InputError(f"The formula {show(formula)} has its response among the covariates.")
    if not after:
        raise InputError(f"The formula {show(formula)} has no term. For a mean alone use '~ 1'.")
    return ParsedFormula(before[0][0].expr, left, right)


def _plain_terms(formula: str) -> list[tuple[Term, ...]] | None:
    """Both sides of 'y ~ x + C(g)', which is not worth importing formulaic and SciPy for."""
    if not _PLAIN_SUM.fullmatch(formula) or any(map(keyword.iskeyword, re.findall(_NAME, formula))):
        return None
    response, *summands = (
        (Factor(text, "python" if "(" in text else "lookup"),)
        for text in re.findall(rf"C\({_NAME}\)|{_NAME}", formula)
    )
    return [(response,), (INTERCEPT, *dict.fromkeys(summands))]


def _general_terms(formula: str) -> list[tuple[Term, ...]]:
    from formulaic import SimpleFormula

    sides: list[Any] = [getattr(_run_parser(formula), part, None) for part in ("lhs", "rhs")]
    if not all(isinstance(side, SimpleFormula) for side in sides):
        raise InputError(f"The formula must look like 'response ~ x1 + x2', not {show(formula)}.")
    return [
        tuple(tuple(Factor(it.expr, it.eval_method.value) for it in term.factors) for term in side)
        for side in sides
    ]


@functools.lru_cache(maxsize=256)
def _run_parser(formula: str) -> Any:
    from formulaic import Formula

    try:
        return Formula(formula)
    except Exception as error:  # formulaic lets Python's own syntax errors through
        reason = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f"Cannot read the formula {show(formula)}: {reason}. List each covariate, and put a "
            "name with spaces or signs in backticks, as in `Median income (%)`."
        ) from None


def _term_uses(term: Term) -> list[Use]:
    return [use for factor in term for use in _factor_uses(factor)]


def _factor_uses(factor: Factor) -> list[Use]:
    """formulaic's own list misses columns with a dot in their name or named like `scale`."""
    if factor.kind != "python":
        return [Use(factor.expr, "term")] if factor.kind == "lookup" else []
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        aliases[name := f"_quoted_{len(aliases)}"] = match[1]
        return name

    tree = ast.parse(re.sub(r"`([^`]*)`", alias, factor.expr).strip(), mode="eval")
    local = _local_names(tree)
    uses = _walk(tree, "number")
    return [Use(aliases.get(name, name), role) for name, role in uses if name not in local]


def _local_names(tree: ast.AST) -> set[str]:
    """Names bound by a lambda or a comprehension."""
    nodes = list(ast.walk(tree))
    return {node.arg for node in nodes if isinstance(node, ast.arg)} | {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }


def _walk(node: ast.AST, role: Role) -> Iterator[Use]:
    match node:
        case ast.Name(id=name):
            yield Use(name, role)
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            yield Use(name, role)
        case ast.Call(func=ast.Name(id="C"), args=[first, *others]):
            yield from _walk(first, "factor")
            for child in [*others, *node.keywords]:
                yield from _walk(child, "label")
        case _:
            inner: Role = "label" if role != "number" or _reads_labels(node) else "number"
            for child_node in ast.iter_child_nodes(node):
                if not (
                    isinstance(child_node, ast.Name) and child_node is getattr(node, "func", 0)
                ):
                    yield from _walk(child_node, inner)


def _reads_labels(node: ast.AST) -> bool:
    if isinstance(node, ast.Compare):
        return any(isinstance(getattr(part, "value", None), str) for part in ast.walk(node))
    return isinstance(node, ast.Attribute)
