"""The factors that terms are products of, and their names in the results."""

import ast
from dataclasses import dataclass, field
from typing import Literal

from jaxsae._tables.formulas.expressions import encoded, quoted, syntax_tree, translate, with_names
from jaxsae._tables.formulas.functions import R_SPELLINGS
from jaxsae._tables.formulas.tokens import Token, tokenize, written

_ONLY_IN_R = {"^", "TRUE", "FALSE"}


@dataclass(frozen=True)
class Factor:
    """Two factors are equal when they compute the same, however they were typed."""

    kind: Literal["literal", "lookup", "expression", "offset"]
    identity: str = field(repr=False)
    name: str = field(compare=False)  # in results; of a lookup, the column's
    spelling: str = field(compare=False)  # as part of another formula
    code: str = field(default="", compare=False, repr=False)


Term = tuple[Factor, ...]


def literal(number: str) -> Factor:
    return Factor("literal", number, number, number)


INTERCEPT: Term = (literal("1"),)


def lookup(column: str) -> Factor:
    return Factor("lookup", column, column, quoted(column))


def computed(tokens: list[Token], *, braced: bool, as_typed: bool = False) -> Factor:
    """A call, or an expression that needs braces to be a term."""
    code = translate(tokens)
    name = spelling = written(tokens)
    if not as_typed and (tidied := _as_python_prints(tokens)):
        name = tidied
        # Python drops brackets that R's precedence needs, as in (a & b) == c.
        if with_names(translate(tokenize(tidied))) == with_names(code):
            spelling = tidied
    match syntax_tree(code):
        case ast.Call(func=ast.Name(id="offset")):
            return Factor("offset", with_names(code), name, spelling, code)
    spelling = f"{{{spelling}}}" if braced else spelling
    return Factor("expression", with_names(code), name, spelling, code)


def _as_python_prints(tokens: list[Token]) -> str | None:
    """formulaic's name for a term in Python's spelling; None for one in R's."""
    for token, following in zip(tokens, [*tokens[1:], tokens[0]], strict=True):
        if token.text in _ONLY_IN_R or (token.text in R_SPELLINGS and following.text == "("):
            return None
    parts = [it._replace(text=encoded(it)) if it.kind == "quoted" else it for it in tokens]
    try:
        return with_names(ast.unparse(syntax_tree(written(parts))), spare_backticks=True)
    except (SyntaxError, ValueError):
        return None
