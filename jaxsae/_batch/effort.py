"""How much compiling a run repays. Only its size decides, so that a seed keeps its rounding."""

from enum import IntEnum

# Work is refits times the footprint of one. A core does about 2**22 of it in a second.
_BRIEF_WORK = 2**17
_LONG_WORK = 2**23
# So many replicates are a long run however small each is: such calls are often made in a loop.
_MANY_REPLICATES = 5000


class Effort(IntEnum):
    BRIEF = 0  # a program for the size class and either likelihood, quickly compiled
    MODERATE = 1  # the same, optimised
    LONG = 2  # optimised for this size and method alone


def effort_of(replicates: int, work_of_one: int, *, several_sizes: bool = False) -> Effort:
    work = replicates * work_of_one
    if work > _LONG_WORK or (replicates > _MANY_REPLICATES and not several_sizes):
        return Effort.LONG
    return Effort.BRIEF if work <= _BRIEF_WORK else Effort.MODERATE
