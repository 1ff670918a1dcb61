"""A parsed formula: its response, its terms and offsets, and the columns that they read."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from jaxsae._errors import InputError
from jaxsae._tables.columns import Columns
from jaxsae._tables.formulas.binding import Role, bind, possible_columns
from jaxsae._tables.formulas.expressions import quoted
from jaxsae._tables.formulas.factors import INTERCEPT, Factor, Term
from jaxsae._tables.formulas.functions import CONSTANTS
from jaxsae._tables.formulas.terms import expand, read_left, spell
from jaxsae._tables.formulas.tokens import CLOSERS, Token, tokenize, written
from jaxsae._tables.messages import show

__all__ = ["ParsedFormula", "Side", "parse_formula", "parse_terms", "quoted"]


class Mention(NamedTuple):
    name: str


@dataclass(frozen=True)
class Side:
    """One side of a formula. Each term is a product of factors; offsets are not terms."""

    text: str
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...] = ()
    notes: tuple[str, ...] = ()  # of parts that do not do what they seem to

    @functools.cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Of the terms, once each, without plain numbers."""
        every = (factor for term in self.terms for factor in term if factor.kind != "literal")
        return tuple(dict.fromkeys(every))

    @functools.cached_property
    def uses(self) -> tuple[Mention, ...]:
        """The names to look for in a file. T or pi in a call is no reason to respell t or PI."""
        return tuple(
            Mention(name)
            for factor in self.factors + self.offsets
            for name in possible_columns(factor)
            if factor.kind == "lookup" or name not in CONSTANTS
        )

    def roles(self, columns: Columns) -> dict[str, set[Role]]:
        """The roles of each name that must be a column, unlike `np` or `pi`."""
        found: dict[str, set[Role]] = {}
        for factor in self.factors + self.offsets:
            for name, role in bind(factor, columns.names).uses:
                found.setdefault(name, set()).add(role)
        return found

    def spelled_offsets(self) -> list[str]:
        """Those texts of `spelled` that are offsets. They must stay out of interactions."""
        return [factor.spelling for factor in self.offsets]

    def spelled(self) -> list[tuple[str, set[str]]]:
        """Each term but the intercept, then each offset, as text with the names it may read."""
        return [
            (spell(term), {name for factor in term for name in possible_columns(factor)})
            for term in (*self.terms, *((it,) for it in self.offsets))
            if term != INTERCEPT
        ]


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
def parse_terms(text: str, *, intercept: bool) -> Side:
    """Terms without a response, such as a candidate."""
    with _reading(text):
        tokens = tokenize(text.strip().removeprefix("~"))
        side = Side(written(tokens), *expand(tokens, intercept=intercept))
    if not side.terms and not side.offsets:
        raise InputError(f"{show(text)} has no term.")
    return side


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> ParsedFormula:
    with _reading(formula):
        before, after = _split(tokenize(formula))
        response = read_left(before)
        left = Side(written(before), ((response,),))
        right = Side(written(after), *expand(after, intercept=True))
    if response.kind == "offset":
        raise InputError(f"In {show(formula)}, the offset belongs after '~'.")
    if not any(possible_columns(response)):
        raise InputError(
            f"The formula {show(formula)} must have one response before '~': a column, or a "
            "calculation with columns. Put a column named by a number in backticks."
        )
    if (response,) in right.terms:
        raise InputError(f"The formula {show(formula)} has its response among the covariates.")
    if right.offsets and not right.terms:
        raise InputError(
            f"The formula {show(formula)} has an offset but no coefficient. Keep the intercept."
        )
    if not right.terms:
        raise InputError(f"The formula {show(formula)} has no term. For a mean alone use '~ 1'.")
    return ParsedFormula(response.name, left, right)


@contextmanager
def _reading(formula: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read the formula {show(formula)}: {error}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"The formula {show(formula)} is nested too deeply.") from None


def _split(tokens: list[Token]) -> tuple[list[Token], list[Token]]:
    depth, places = 0, []
    for place, token in enumerate(tokens):
        depth += (token.text in CLOSERS) - (token.text in CLOSERS.values())
        if token.text == "~" and depth == 0:
            places.append(place)
    if len(places) != 1 or places[0] == 0:
        raise InputError("it must look like 'response ~ x1 + x2', with one '~'.")
    return tokens[: places[0]], tokens[places[0] + 1 :]
