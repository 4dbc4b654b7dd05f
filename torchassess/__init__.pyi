from . import assessment as assessment
from . import batch as batch
from . import inference as inference
from . import report as report
from . import studies as studies
from ._abundance import AbundanceIndex as AbundanceIndex
from ._errors import FitError as FitError
from ._errors import FitWarning as FitWarning
from ._errors import InputError as InputError
from .api._load import load as load
from .api.assessment._fit import AssessmentFit as AssessmentFit
from .api.assessment._model import Assessment as Assessment
from .api.example._write import write_example as write_example
from .api.index._comparison import compare_models as compare_models
from .api.index._fit import IndexFit as IndexFit
from .api.index._geometry import Barrier as Barrier
from .api.index._model import IndexModel as IndexModel
from .api.index._regressor import IndexRegressor as IndexRegressor
from .api.index._result import Index as Index
from .index.model._specification import MaternPrior as MaternPrior
from .index.model._specification import Part as Part
from .io.ss3._index_rows import stock_synthesis_rows as stock_synthesis_rows
from .io.survey._units import Units as Units
from .report.comparison._comparison import Comparison as Comparison
from .report.comparison._comparison import compare as compare

__version__: str
