"""How much compiling a run repays. Only its size decides, so that a seed keeps its rounding."""

from enum import IntEnum

from jaxsae.core._compile import Polish

# Work is refits times the footprint of one. A core does about 2**22 of it in a second.
_BRIEF_WORK, _MODERATE_WORK, _LONG_WORK = 2**17, 2**23, 2**27
# So many replicates deserve the utmost however small each is: such calls are often made in a loop.
MANY_REPLICATES = 5000


class Effort(IntEnum):
    BRIEF = 0
    MODERATE = 1
    LONG = 2
    UTMOST = 3

    @property
    def is_shared(self) -> bool:
        """Whether one program serves a size class and either likelihood."""
        return self <= Effort.MODERATE

    @property
    def polish(self) -> Polish:
        return {Effort.BRIEF: Polish.NONE, Effort.UTMOST: Polish.FULL}.get(self, Polish.LIGHT)


def effort_of(replicates: int, work_of_one: int, *, several_sizes: bool = False) -> Effort:
    if replicates > MANY_REPLICATES and not several_sizes:
        return Effort.UTMOST
    limits = _BRIEF_WORK, _MODERATE_WORK, _LONG_WORK
    return Effort(sum(replicates * work_of_one > limit for limit in limits))
