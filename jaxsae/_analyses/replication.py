"""The checks and messages that every replicated analysis shares."""

from jaxsae._batch import Tally
from jaxsae._errors import InputError, warn
from jaxsae._tables import require_count

_MAX_REPLICATES = 2**32


def require_replicates(replicates: int) -> int:
    if require_count("replicates", replicates, 1) > _MAX_REPLICATES:
        raise InputError(f"replicates must be at most 2**32, not {replicates:,}.")
    return int(replicates)


def report_failures(tally: Tally) -> tuple[str, ...]:
    """Warn of failed replicates, and return the warning as a note."""
    if not tally.failures:
        return ()
    if not tally.successes:
        raise InputError(f"All {tally.count:,} replicates failed: the model cannot be refitted.")
    note = (
        f"{tally.failures:,} of {tally.count:,} replicates failed to converge or gave a value "
        "that is not finite. They are left out of every average, which may bias it."
    )
    warn(note)
    return (note,)
