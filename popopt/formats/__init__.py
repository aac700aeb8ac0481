"""Project files, popopt's own and other tools': a reader for each, and a writer."""

import lazy_loader

# The native formats need pydantic, which other tools' projects should not wait for.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
