"""The future year: scenarios, demand by sample enumeration, local changes, and a population that evolves."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
