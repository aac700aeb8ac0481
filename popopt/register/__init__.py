"""A population from register tables, with no household sample: the stages of Rich (2018)."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
