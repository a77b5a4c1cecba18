from .analyses.estimate import estimate as estimate
from .analyses.sensitivity import sensitivity as sensitivity
from .errors import ReliabilityError as ReliabilityError
from .errors import ReliabilityWarning as ReliabilityWarning
from .inputs.blackbox import blackbox as blackbox
from .inputs.fuzzy import Fuzzy as Fuzzy
from .inputs.gumbel import GumbelMin as GumbelMin
from .inputs.imprecise import Interval as Interval
from .inputs.moments import from_moments as from_moments
from .plots.levels import plot_levels as plot_levels
from .plots.sensitivity import plot_sensitivity as plot_sensitivity
from .results.diagnose import diagnose as diagnose
from .results.io import load as load
from .results.summary import summary as summary
from .sampling.settings import FORM as FORM
from .sampling.settings import SORM as SORM
from .sampling.settings import Auto as Auto
from .sampling.settings import Importance as Importance
from .sampling.settings import Line as Line
from .sampling.settings import MonteCarlo as MonteCarlo
from .sampling.settings import Subset as Subset
from .step_methods.steps import ConditionalSampling as ConditionalSampling
from .step_methods.steps import ModifiedMetropolis as ModifiedMetropolis

__version__: str
