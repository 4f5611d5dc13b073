"""What an editable install puts on the path. On import it becomes the checkout's `mmdp_gym`.

The checkout's root on the path would expose `envs`, `planners` and `tests` as top-level packages. An import hook would
lose to the folder of numba files that release 0.1 leaves in site-packages, which a real package does not.
"""

import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path

__path__[:] = [str(Path(__file__).parents[2] / "mmdp_gym")]
__file__ = __spec__.origin = str(Path(__path__[0], "__init__.py"))
__loader__ = __spec__.loader = SourceFileLoader(__name__, __file__)
del Path, SourceFileLoader
__loader__.exec_module(sys.modules[__name__])
