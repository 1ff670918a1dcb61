"""Dates in a local spelling, rewritten as 2024-02-01."""

import re
from contextlib import suppress
from datetime import datetime

from jaxsae._errors import InputError

_MIDNIGHT = re.compile(r"[ T]0?0:00(?::00)?$")
_SHAPE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|[A-Za-z]{3,9} \d\d?, \d{4}")
_ORDERS = {"dmy": "%d %m %Y", "mdy": "%m %d %Y"}
_UNAMBIGUOUS = "%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"


def iso_dates(labels: list[str], date_order: str | None, place: str) -> dict[str, str]:
    """Each distinct label as an ISO date; nothing unless all of them are dates."""
    if not all(_SHAPE.fullmatch(_MIDNIGHT.sub("", label)) for label in labels):
        return {}
    orders = _ORDERS.values() if date_order is None else [_ORDERS[date_order]]
    readings = [it for form in (*_UNAMBIGUOUS, *orders) if (it := _read(labels, form))]
    if not readings:
        return {}
    for label in labels:
        if (first := readings[0][label]) != (second := readings[-1][label]):
            raise InputError(
                f"{label!r} in {place} can be {first} or {second}. "
                'Say which with date_order="dmy" or date_order="mdy".'
            )
    return readings[0]


def _read(labels: list[str], form: str) -> dict[str, str]:
    with suppress(ValueError):
        return {label: _iso(label, form) for label in labels}
    return {}


def _iso(label: str, form: str) -> str:
    parts = re.sub(r"[-/., ]+", " ", _MIDNIGHT.sub("", label))
    return datetime.strptime(parts, form).date().isoformat()
