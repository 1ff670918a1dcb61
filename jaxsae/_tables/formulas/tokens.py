"""A formula as tokens, and a cursor over them."""

import re
from typing import Literal, NamedTuple, cast

from jaxsae._errors import InputError
from jaxsae._tables.messages import show

Kind = Literal["quoted", "string", "number", "word", "sign", "end"]

BACKTICKS = "Put a name with spaces or signs in backticks, as in `Median income (%)`."
CLOSERS = {"(": ")", "[": "]", "{": "}"}

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"""(?P<quoted>`[^`]+`)
    |(?P<string>[rRfF]?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))
    |(?P<number>(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?(?!{_LETTER}))
    |(?P<word>{_LETTER}+)
    |(?P<sign>%(?:in|/|\*|o|x|>)?%|\*\*|//|[<>=!]=|&&|\|\||\|>|::(?=[A-Za-z_.]+\()|\S)""",
    re.VERBOSE,
)
_ADVICE = {
    "#": "a formula cannot hold a comment. Remove it, or put a name with '#' in backticks.",
    "$": "name a column by itself, as x and not table$x. " + BACKTICKS,
    "::": "name a function without its package, as poly(x, 2) and not stats::poly(x, 2).",
    "&&": "write & in place of &&.",
    "||": "write | in place of ||.",
    **dict.fromkeys(("|>", "%>%"), "there are no pipes. Write log(x) for x |> log()."),
    **dict.fromkeys("`'\"", "a quotation mark or backtick is not closed."),
}


class Token(NamedTuple):
    kind: Kind
    text: str
    spaced: bool = False  # white space comes before it


def tokenize(text: str) -> list[Token]:
    tokens = [
        Token(cast(Kind, it.lastgroup), it[0], text[it.start() - 1 : it.start()].isspace())
        for it in _TOKEN.finditer(text)
    ]
    for token in tokens:
        if token.text in _ADVICE:
            raise InputError(_ADVICE[token.text])
    return tokens


def written(tokens: list[Token]) -> str:
    """The tokens as they were typed, on one line."""
    return "".join(" " * it.spaced + it.text for it in tokens).strip()


class Cursor:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.place = 0

    def peek(self, ahead: int = 0) -> Token:
        place = self.place + ahead
        return self.tokens[place] if place < len(self.tokens) else Token("end", "")

    def take(self) -> Token:
        self.place += 1
        return self.peek(-1)

    def accept(self, *texts: str) -> str:
        """The next token's text if it is one of these, and is then passed; otherwise ''."""
        return self.take().text if self.peek().text in texts else ""

    def require(self, text: str) -> None:
        """Pass this token; '' stands for the end."""
        if self.peek().text != text:
            raise self.unexpected()
        self.take()

    def since(self, start: int) -> list[Token]:
        return self.tokens[start : self.place]

    def unexpected(self) -> InputError:
        if self.peek().kind == "end":
            return InputError("a term is missing, or a bracket is not closed.")
        where = f"after {show(self.peek(-1).text)}" if self.place else "at the start"
        return InputError(f"{show(self.peek().text)} is out of place {where}. {BACKTICKS}")
