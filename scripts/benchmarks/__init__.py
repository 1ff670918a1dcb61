"""The benchmark cases. Each topic is a module with a CASES list, registered here."""

from benchmarks import (
    analyses,
    bivariate,
    cluster,
    command_line,
    counts,
    fay_herriot,
    laboratory,
    related,
    temporal,
    units,
    waiting,
)

_TOPICS = (
    fay_herriot,
    temporal,
    bivariate,
    related,
    counts,
    units,
    laboratory,
    analyses,
    cluster,
    command_line,
    waiting,
)
CASES = {case.name: case for topic in _TOPICS for case in topic.CASES}
