"""Population synthesis, declared as an optimisation problem."""

import lazy_loader

from popopt.version import __version__ as __version__

# The names are in __init__.pyi. Each is imported on first use, so that `popopt --help` loads no numerical library.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("forecast", "register", "__version__")]
