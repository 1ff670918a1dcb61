# The public names. `__init__.py` reads this file to import each one on first use.
from . import core as core
from . import datasets as datasets
from . import plots as plots
from ._analyses.bootstrap import bootstrap as bootstrap
from ._analyses.diagnostics import diagnose as diagnose
from ._analyses.redesign.direct import direct as direct
from ._analyses.redesign.direct import pool_variances as pool_variances
from ._analyses.redesign.discontinuity import discontinuity as discontinuity
from ._analyses.redesign.planning import plan_parallel_run as plan_parallel_run
from ._analyses.selection.select import select as select
from ._analyses.simulation import simulate as simulate
from ._analyses.totals import aggregate as aggregate
from ._analyses.totals import benchmark as benchmark
from ._analyses.uncertainty import uncertainty as uncertainty
from ._cache import enable_compilation_cache as enable_compilation_cache
from ._errors import InputError as InputError
from ._errors import JaxsaeWarning as JaxsaeWarning
from ._files.read import read_table as read_table
from ._files.write import write_table as write_table
from ._models.area_model import AreaModel as AreaModel
from ._models.fay_herriot import FayHerriot as FayHerriot
from ._models.fit import Fit as Fit
from ._models.multivariate import MultivariateFayHerriot as MultivariateFayHerriot
from ._models.temporal import Dynamic as Dynamic
from ._models.temporal import RaoYu as RaoYu
from ._models.temporal import Superordinate as Superordinate
from ._models.ybarra_lohr import YbarraLohr as YbarraLohr
from ._report import report as report
from .core import Effects as Effects
from .core import Interval as Interval
from .core import Variance as Variance

__version__: str
