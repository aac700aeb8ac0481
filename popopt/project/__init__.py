"""A project: its files, its settings, and running them."""

import lazy_loader

# The command line calls these, and must start without the numerical libraries that they need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
