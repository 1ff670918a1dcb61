"""The algebra of terms: + - * : / ^ and %in%. What has no effect is refused or noted."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxsae._errors import InputError
from jaxsae._tables.formulas.expressions import operand_code
from jaxsae._tables.formulas.factors import INTERCEPT, Factor, Term, computed, literal, lookup
from jaxsae._tables.formulas.tokens import BACKTICKS, CLOSERS, Cursor, Token, written
from jaxsae._tables.messages import show

_MAX_TERMS = 10_000
_MAX_PAIRS = 200_000
_PRECEDENCE = {"*": 1, "/": 1, "%in%": 2, ":": 3, "^": 4, "**": 4}
_NUMBER = re.compile(r"[0-9.]+L?")  # others, such as 2019_20, are names between terms
_ARITHMETIC = {"<", ">", "<=", ">=", "==", "!=", "&", "!", "%%", "%/%", "//"}
_ONLY_ADDED = "an offset can only be added, as in 'y ~ x + offset(z)'."

Terms = dict[frozenset[Factor], Term]  # in order; a:b is b:a


class Expansion(NamedTuple):
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    notes: tuple[str, ...]


class _Sum(NamedTuple):
    terms: Terms
    intercept: bool | None = None  # None leaves it as it is


def expand(tokens: list[Token], *, intercept: bool) -> Expansion:
    """The terms after '~', main effects first. `intercept` holds unless they say otherwise."""
    reader = _TermReader(tokens)
    found = reader.sum("")
    terms = sorted(found.terms.values(), key=lambda term: len(_variables(term)))
    _require_scaled_once(terms)
    offsets = tuple(term[0] for term in terms if term[0].kind == "offset")
    terms = [term for term in terms if term[0].kind != "offset"]
    if intercept if found.intercept is None else found.intercept:
        terms.insert(0, INTERCEPT)
    return Expansion(tuple(terms), offsets, tuple(dict.fromkeys(reader.notes)))


def read_left(tokens: list[Token]) -> Factor:
    """What stands before '~' is one expression, in which operators are arithmetic."""
    inner = tokens
    while len(inner) > 2 and (inner[0].text, inner[-1].text) == ("(", ")"):
        inner = inner[1:-1]
    cursor = Cursor(inner)
    try:
        factor = _factor(cursor)
        cursor.require("")
    except InputError:
        return computed(tokens, braced=True, as_typed=True)
    return factor


def spell(term: Term) -> str:
    return ":".join(factor.spelling for factor in term)


class _TermReader:
    def __init__(self, tokens: list[Token]) -> None:
        self.cursor = Cursor(tokens)
        self.notes: list[str] = []
        self._first_spelling: dict[Factor, Factor] = {}

    def sum(self, closer: str) -> _Sum:
        terms: Terms = {}
        intercept = None
        while True:
            signs = "".join(iter(lambda: self.cursor.accept("+", "-"), ""))
            removed = signs.count("-") % 2 == 1
            part = self._product(0)
            if signs == "+-" and part.terms.keys() & terms.keys():
                self.notes.append("'+ -' removes the term after it; R would keep it. Write '-'.")
            if part.intercept is not None:
                intercept = part.intercept != removed
            for key, term in part.terms.items():
                (self._remove if removed else self._add)(terms, key, term)
            if self.cursor.peek().text not in ("+", "-"):
                self._require(closer)
                return _Sum(terms, intercept)

    def _add(self, terms: Terms, key: frozenset[Factor], term: Term) -> None:
        if key in terms and term[0].kind == "offset":
            self.notes.append(f"{show(spell(term))} is listed twice and counts once, as in R.")
        terms.setdefault(key, term)

    def _remove(self, terms: Terms, key: frozenset[Factor], term: Term) -> None:
        if term[0].kind == "offset":
            raise InputError(f"{_ONLY_ADDED} To subtract z, add offset(-z).")
        if terms.pop(key, None) is None:
            self.notes.append(
                f"'- {spell(term)}' has no effect, since no such term comes before it. For a "
                "difference, write I(a - b)."
            )

    def _require(self, closer: str) -> None:
        sign = self.cursor.peek().text
        if sign == "|":
            raise InputError(
                "it must look like 'response ~ x1 + x2', with no '|' between terms. The model "
                "adds the areas' random effects itself. For a slope in each group write g / x, "
                "and for 'or' write I(a | b)."
            )
        if sign in _ARITHMETIC:
            raise InputError(
                f"{show(sign)} does not join terms. Put a calculation inside I(), as in "
                f"I(x > 1). {BACKTICKS}"
            )
        self.cursor.require(closer)

    def _product(self, weakest: int) -> _Sum:
        start = self.cursor.place
        left = self._operand()
        while (precedence := _PRECEDENCE.get(self.cursor.peek().text, 0)) > weakest:
            sign = self.cursor.take().text
            if sign in ("^", "**"):
                left = self._power(left, start)
            else:
                right = self._product(precedence)
                left = self._combine(sign, left, right, written(self.cursor.since(start)))
        return left

    def _power(self, base: _Sum, start: int) -> _Sum:
        bracketed = self.cursor.accept("(")
        exponent = re.fullmatch(r"0*([1-9][0-9]{0,8})L?", self.cursor.take().text)
        if not exponent or (bracketed and not self.cursor.accept(")")):
            raise InputError(
                "between terms, ^ and ** cross terms and need a positive whole number, as in "
                "(a + b)^2. Put a power inside I(), as in I(x^0.5)."
            )
        terms = base.terms
        for _ in range(int(exponent[1]) - 1):
            terms, before = _cross(terms.values(), base.terms.values()), terms
            if terms.keys() == before.keys():
                break
        if int(exponent[1]) > 1 and terms.keys() == base.terms.keys():
            self._note_no_effect(written(self.cursor.since(start)), terms)
        return _Sum(terms, base.intercept)

    def _note_no_effect(self, text: str, terms: Terms) -> None:
        meaning = " + ".join(map(spell, terms.values())) or "1"
        self.notes.append(
            f"{show(text)} is just {show(meaning)}: between terms, ^, ** and * cross terms. For "
            f"arithmetic, write I({text})."
        )

    def _combine(self, sign: str, left: _Sum, right: _Sum, text: str) -> _Sum:
        if not all(it.terms or it.intercept for it in (left, right)):
            raise InputError(f"{show(text)} crosses a term with nothing. Write arithmetic in I().")
        first, second = ([*[()] * bool(it.intercept), *it.terms.values()] for it in (left, right))
        if sign == "*":
            terms = _collect([*first, *second, *_cross(first, second).values()])
        elif sign == "/":
            terms = _collect([*first, *_cross([sum(first, ())], second).values()])
        elif sign == "%in%":
            terms = _cross([sum(second, ())], first)
        else:
            terms = _cross(first, second)
        if not all(map(_variables, terms.values())):
            raise InputError(f"in {show(text)} a number is not a term. Write I({text}).")
        self._note_product(sign, left, right, text, terms)
        stated = [it.intercept for it in (left, right) if it.intercept is not None]
        if sign in (":", "%in%"):  # these do not keep their operands, so they add no intercept
            stated = [it for it in stated if not it]
        return _Sum(terms, stated[-1] if stated else None)

    def _note_product(self, sign: str, left: _Sum, right: _Sum, text: str, terms: Terms) -> None:
        is_repeat = len(terms) == 1 and left.terms.keys() == right.terms.keys()
        if is_repeat or not (left.terms and right.terms):
            self._note_no_effect(text, terms)
        elif sign == ":" and (left.intercept or right.intercept):
            meaning = " + ".join(map(spell, terms.values()))
            self.notes.append(f"{show(text)} is read as {show(meaning)}; R would ignore the 1.")
        elif any(it.kind == "literal" for term in terms.values() for it in term):
            self.notes.append(
                f"The number in {show(text)} multiplies the column, though the coefficient's name "
                "does not show it. Write it as in I(2 * x)."
            )

    def _operand(self) -> _Sum:
        if opener := self.cursor.accept("(", "["):
            return self.sum(CLOSERS[opener])
        if self.cursor.peek().text in _ARITHMETIC:
            self._require("")
        factor = _factor(self.cursor)
        if factor.kind == "literal" and factor.name in ("0", "1"):
            return _Sum({}, factor.name == "1")
        return _Sum(_collect([(self._first_spelling.setdefault(factor, factor),)]))


def _factor(cursor: Cursor) -> Factor:
    start, token = cursor.place, cursor.peek()
    if token.text == ".":
        raise InputError("'.' would take in the keys and the sampling error. List each covariate.")
    if token.kind == "number" and _NUMBER.fullmatch(token.text):
        return literal(f"{float(cursor.take().text.removesuffix('L')):.17g}")
    if token.text == "{":
        return _braced(cursor)
    if token.kind not in ("word", "quoted", "number"):
        raise cursor.unexpected()
    operand_code(cursor)
    if cursor.place == start + 1:
        return lookup(token.text.strip("`"))
    return computed(cursor.since(start), braced=False)


def _braced(cursor: Cursor) -> Factor:
    start, depth = cursor.place, 0
    while depth := depth + (cursor.peek().text == "{") - (cursor.peek().text == "}"):
        if cursor.peek().kind == "end":
            raise cursor.unexpected()
        cursor.take()
    if not (inside := cursor.since(start + 1)):
        raise InputError("the braces {} hold no term.")
    cursor.take()
    if len(inside) == 1 and inside[0].kind in ("word", "quoted") and "." not in inside[0].text:
        return lookup(inside[0].text.strip("`"))
    return computed(inside, braced=True)


def _variables(term: Term) -> frozenset[Factor]:
    return frozenset(factor for factor in term if factor.kind != "literal")


def _collect(terms: Iterable[Term]) -> Terms:
    found: Terms = {}
    for term in filter(None, terms):
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return found


def _cross(left: Iterable[Term], right: Iterable[Term]) -> Terms:
    left, right = list(left), list(right)
    if any(factor.kind == "offset" for term in left + right for factor in term):
        raise InputError(_ONLY_ADDED)
    if len(left) * len(right) <= _MAX_PAIRS:
        terms = _collect(a + b for a, b in itertools.product(left, right))
        if len(terms) <= _MAX_TERMS:
            return terms
    raise InputError("it has too many interactions to fit. Use fewer terms.")


def _require_scaled_once(terms: list[Term]) -> None:
    seen: dict[frozenset[Factor], Term] = {}
    for term in terms:
        if not (variables := _variables(term)):
            raise InputError(
                f"the number {spell(term)} is not a term. Put arithmetic inside I(), as in "
                "I(x + 2), and a column named by a number in backticks."
            )
        if (other := seen.setdefault(variables, term)) != term:
            raise InputError(
                f"{show(spell(other))} and {show(spell(term))} differ only by a number. Put "
                "arithmetic inside I(), as in I(x / 2)."
            )
