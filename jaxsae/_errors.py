"""The exception and the warning that jaxsae raises, shared by every layer."""

import inspect
import warnings
from pathlib import Path
from types import FrameType

from jaxsae._waiting import wipe_status

_PACKAGE = Path(__file__).parent


class InputError(ValueError):
    """The data or the options cannot be used; the message names the cause.

    Examples:
        >>> import jaxsae
        >>> milk = jaxsae.datasets.milk()
        >>> try:
        ...     jaxsae.FayHerriot("direct_est ~ 1", milk, area="small_area", se="std_eror")
        ... except jaxsae.InputError as error:
        ...     print(error)
        The table has no column 'std_eror' (named by se=). Did you mean 'std_error'?
    """


class JaxsaeWarning(UserWarning):
    """A result was computed but needs the user's attention. Base of all jaxsae warnings.

    Examples:
        >>> import jaxsae
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jaxsae.JaxsaeWarning):
        ...     milk = jaxsae.datasets.milk()  # any warning in here is an exception
    """


def _is_internal(frame: FrameType) -> bool:
    is_cached_property = frame.f_globals.get("__name__") == "functools"
    return is_cached_property or Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)


def warn(message: str) -> None:
    """Issue a JaxsaeWarning that points at the caller's line, however deep the call."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and _is_internal(frame):
        frame, level = frame.f_back, level + 1
    wipe_status()
    warnings.warn(message, JaxsaeWarning, stacklevel=level)
