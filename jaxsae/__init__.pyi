# The public names. `__init__.py` reads this file to import each one on first use.
from . import core as core
from . import datasets as datasets
from ._analyses.bootstrap import bootstrap as bootstrap
from ._errors import InputError as InputError
from ._errors import JaxsaeWarning as JaxsaeWarning
from ._models.fay_herriot import FayHerriot as FayHerriot
from ._models.fit import Fit as Fit

__version__: str
