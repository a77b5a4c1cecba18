"""Small failure probabilities of PyMC models, with error bars that can be believed.

The names in ``__all__`` and in ``errors`` are the public interface. The subpackages are internal.
"""

import lazy_loader

from pymc_reliability import errors as errors

__version__ = "0.2.0"

# The names are listed in __init__.pyi and imported on first use, so that the command starts at
# once and a saved result can be read without importing PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
