"""The benchmark cases. Each topic is a module with a CASES list, registered here."""

from benchmarks import analyses, bivariate, fay_herriot, temporal

CASES = {
    case.name: case
    for topic in [fay_herriot, temporal, bivariate, analyses]
    for case in topic.CASES
}
