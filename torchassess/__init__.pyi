from ._abundance import AbundanceIndex as AbundanceIndex
from ._errors import FitError as FitError
from ._errors import FitWarning as FitWarning
from ._errors import InputError as InputError

__version__: str
