from .loading import convert as convert
from .loading import load_any as load_any
from .studies import Study as Study
