from . import assessment as assessment
from . import batch as batch
from . import inference as inference
from . import report as report
from . import studies as studies
from ._abundance import AbundanceIndex as AbundanceIndex
from ._errors import FitError as FitError
from ._errors import FitWarning as FitWarning
from ._errors import InputError as InputError
from .api._assessment import Assessment as Assessment
from .api._assessment_fit import AssessmentFit as AssessmentFit
from .api._example import write_example as write_example
from .api._index_diagnostics import compare_models as compare_models
from .api._index_fit import IndexFit as IndexFit
from .api._index_model import Barrier as Barrier
from .api._index_model import IndexModel as IndexModel
from .api._index_regressor import IndexRegressor as IndexRegressor
from .api._index_result import Index as Index
from .api._load import load as load
from .index._specification import MaternPrior as MaternPrior
from .index._specification import Part as Part
from .io._index_units import Units as Units
from .io.ss3._index_rows import stock_synthesis_rows as stock_synthesis_rows

__version__: str
