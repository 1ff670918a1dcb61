"""Bytes to text. A code page that the file does not declare is never assumed silently."""

import codecs
import re

from jaxsae._errors import InputError, warn

_MARKS = {  # UTF-32's first, since one of them starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LEGACY_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}")
# What other code pages look like in Windows-1252: rare signs, signs inside a word, runs of accents.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿ\xa0€£©®°±²³µ§ºª«»\u2013\u2014\u2018\u2019“”…]|[ÐÝÞðýþ]"
    r"|[a-zÀ-ÿ][€£©®°±²³µ§«»\u2013\u2014“”…][a-zÀ-ÿ]|[a-z][À-Ö]|[À-ÿ]{3}|[ÂÃ][^\x00-\x7fÀ-ÿ]"
)


def decode(data: bytes, encoding: str | None, path: object) -> str:
    """A byte order mark, or valid UTF-8, is surer than `encoding`."""
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if known is None and b"\0" not in data:
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            encoding = encoding or _code_page(data, error.start, f"line {line}", path)
    # Latin-1 decodes anything, so that a binary file gets its own message.
    text = _decode_as(data, known or encoding or _wide_encoding(data[:4000]) or "latin-1", path)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path} is a binary or damaged file: line {line} has a zero byte. "
            "Save it as CSV, xlsx or Parquet."
        )
    return text


def decode_labels(labels: list[bytes], encoding: str | None, path: object) -> list[str]:
    """The strings of a binary file, by the same rules."""
    data = b"\n".join(labels)
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        encoding = encoding or _code_page(data, error.start, None, path)
    else:
        encoding = "utf-8"
    return [_decode_as(label, encoding, path, is_label=True) for label in labels]


def _decode_as(data: bytes, encoding: str, path: object, *, is_label: bool = False) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        place = f"The text {data.decode('ascii', 'replace')!r}" if is_label else f"Line {line}"
        raise InputError(
            f"{place} of {path} is not valid {encoding}. Check encoding= or save it as UTF-8."
        ) from None
    except (LookupError, TypeError, ValueError):
        raise InputError(f"encoding= must be a name such as cp1252, not {encoding!r}.") from None


def _code_page(data: bytes, first_invalid: int, line: str | None, path: object) -> str:
    words = list(dict.fromkeys(_LEGACY_WORD.findall(data)))
    culprit = next(it[0] for it in _LEGACY_WORD.finditer(data) if it.end() > first_invalid)
    western = b" ".join(words).decode("cp1252", errors="replace")
    see, on = (f" (see {line})", f" on {line}") if line else ("", "")
    if _NOT_WESTERN.search(western):
        raise InputError(
            f"{path} is not UTF-8{see}, and does not say which code page it is in. "
            f"Name it with encoding= or save the file as UTF-8.{_readings(culprit, words)}"
        )
    warn(
        f"{path} is not UTF-8 and was read as Windows-1252, which gives "
        f"{culprit.decode('cp1252')!r}{on}. "
        'Confirm this with encoding="cp1252", or name another code page.'
    )
    return "cp1252"


def _wide_encoding(head: bytes) -> str | None:
    """Separators and digits are ASCII, so UTF-16 has its zero bytes on one side."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 10 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _readings(shown_word: bytes, words: list[bytes]) -> str:
    from charset_normalizer import from_bytes

    readings: dict[str, str] = {}
    for match in from_bytes(b" ".join(words[:500])):
        if not match.encoding.startswith("utf"):
            readings.setdefault(shown_word.decode(match.encoding, "replace"), match.encoding)
    shown = [f"{word!r} in {encoding}" for word, encoding in readings.items()][:4]
    return f" It has {', '.join(shown)}." if shown else ""
