"""Arithmetic in a formula, rewritten as Python in which brackets spell out R's precedence.

Only operators and names are rewritten. The rest of Python's syntax, such as keyword arguments,
slices and lambdas, passes through for Python to read.
"""

import ast
import keyword
import re
import warnings

from jaxsae._errors import InputError
from jaxsae._tables.formulas.tokens import CLOSERS, Cursor, Token, written
from jaxsae._tables.messages import show

_NOT, _COMPARISON, _SIGN = 3, 4, 9
_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), _COMPARISON),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "//", "%", "@"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
    ":": 8,
    **dict.fromkeys(("^", "**"), 10),
}
# Python has no operator for a range, and formulas have no use for its shift.
_IN_PYTHON = {"^": "**", "%%": "%", "%/%": "//", "%in%": "in", ":": "<<", "!": "~"}
_JOINERS = {",", ":", "for", "in", "if", "else", "and", "or", "is", "not"}
_LITERALS = {"True", "False", "None"}
_ENCODED = re.compile(r"\b_(quoted|word)_([0-9a-f]+)_\b")


def encoded(token: Token) -> str:
    """A name as a Python identifier, which `decoded` turns back."""
    text = token.text
    is_plain = text.isascii() and text.isidentifier() and not _ENCODED.match(text)
    if text in _LITERALS or (is_plain and not keyword.iskeyword(text)):
        return text
    return f"_{token.kind}_{text.strip('`').encode(errors='surrogatepass').hex()}_"


def decoded(identifier: str) -> tuple[str, bool]:
    """The name as the user wrote it, and whether it was in backticks."""
    if match := _ENCODED.fullmatch(identifier):
        return bytes.fromhex(match[2]).decode(errors="surrogatepass"), match[1] == "quoted"
    return identifier, False


def quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def with_names(code: str, *, spare_backticks: bool = False) -> str:
    """Code with its names as a formula spells them."""

    def restore(match: re.Match[str]) -> str:
        name, in_backticks = decoded(match[0])
        if not in_backticks:
            return name
        return f"`{name}`" if spare_backticks else quoted(name)

    return _ENCODED.sub(restore, code)


def syntax_tree(code: str) -> ast.expr:
    with warnings.catch_warnings(action="ignore"):  # of odd escapes in strings
        return ast.parse(code, mode="eval").body


def translate(tokens: list[Token]) -> str:
    """One expression as Python code, the same however it was spaced or bracketed."""
    cursor = Cursor(tokens)
    code = _sequence(cursor, "")
    try:
        return ast.unparse(syntax_tree(f"({code})"))
    except (SyntaxError, ValueError):
        raise InputError(
            f"{show(written(tokens))} is not an expression. Check its commas and brackets, and "
            "put named arguments last."
        ) from None


def _sequence(cursor: Cursor, closer: str) -> str:
    """Expressions and whatever joins them, up to and past a closing bracket."""
    parts = []
    open_lambdas, after_value = 0, False
    while (token := cursor.peek()).text != closer:
        if after_value or token.text in (",", ":"):
            if token.text not in _JOINERS:
                raise cursor.unexpected()
            open_lambdas -= token.text == ":" and open_lambdas > 0
            parts.append(cursor.take().text)
            if token.text == "not":
                parts.append(cursor.accept("in"))
            after_value = False
        elif token.kind == "word" and cursor.peek(1).text == "=":
            parts.append(cursor.take().text.replace(".", "_") + cursor.take().text)
        elif _is_prefix(cursor):
            open_lambdas += token.text == "lambda"
            parts.append(cursor.take().text)
        else:
            parts.append(_expression(cursor, 0, ranges=closer in (")", "") and not open_lambdas))
            after_value = True
    cursor.take()
    return " ".join(parts)


def _is_prefix(cursor: Cursor) -> bool:
    """Whether Python's `lambda`, `not` or unpacking comes next, and not a column of that name."""
    text, following = cursor.peek().text, cursor.peek(1)
    if text in ("lambda", "not"):
        return following.kind in ("word", "quoted") or following.text == "("
    return text in ("*", "**")


def _expression(cursor: Cursor, weakest: int, *, ranges: bool) -> str:
    """An operand with all the operators that bind tighter than `weakest`."""
    if sign := cursor.accept("-", "+", "~", "!"):
        operand = _expression(cursor, _NOT if sign == "!" else _SIGN, ranges=ranges)
        code = f"{_IN_PYTHON.get(sign, sign)}({operand})"
    else:
        code = operand_code(cursor)
    previous = None
    while (precedence := _PRECEDENCE.get(sign := cursor.peek().text, 0)) > weakest:
        if sign == ":" and not ranges:
            break
        cursor.take()
        right = _expression(cursor, min(precedence, _SIGN), ranges=ranges)
        # Sums stay flat, since Python limits the depth of brackets; and 1 < x < 2 stays a chain.
        left = code if precedence == previous and sign not in _IN_PYTHON else f"({code})"
        code, previous = f"{left} {_IN_PYTHON.get(sign, sign)} ({right})", precedence
    return code if previous is None else f"({code})"


def operand_code(cursor: Cursor) -> str:
    """A name, constant or bracket, with the calls, subscripts and attributes that follow it."""
    token = cursor.peek()
    if token.text == "function" and cursor.peek(1).text == "(":
        raise InputError("write a function as in Python: x.map(lambda value: value + 1).")
    if token.text in CLOSERS:
        code = _bracket(cursor)
    elif token.kind in ("word", "quoted"):
        code = encoded(cursor.take())
    elif token.kind == "number":
        code = f"({_number(cursor.take().text.removesuffix('L'))})"
    elif token.kind == "string":
        code = cursor.take().text
    else:
        raise cursor.unexpected()
    while True:
        token = cursor.peek()
        if token.text in ("(", "["):
            code += _bracket(cursor)
        elif token.kind == "word" and token.text.startswith("."):
            if token.spaced and cursor.peek(1).text != "(":
                raise cursor.unexpected()
            code += cursor.take().text
        else:
            return code


def _number(text: str) -> str:
    return (text.lstrip("0") or "0") if text.isdigit() else text


def _bracket(cursor: Cursor) -> str:
    opener = cursor.take().text
    return opener + _sequence(cursor, CLOSERS[opener]) + CLOSERS[opener]
