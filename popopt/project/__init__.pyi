from .loading import convert as convert
from .loading import load_any as load_any
from .loading import option_value as option_value
from .loading import places_of as places_of
from .studies import Study as Study
from .studies import study_noise as study_noise
