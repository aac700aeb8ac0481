"""Example projects. Their data are generated, and describe no real place or person."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
