# For the other packages of torchassess.
from ._load import load as load
from ._notebook import facts_html as facts_html
from ._notebook import readable as readable
from ._notebook import table_html as table_html
from ._notebook import verdict_html as verdict_html
from ._posterior_files import write_posterior as write_posterior
from .assessment._fit import AssessmentFit as AssessmentFit
from .assessment._model import Assessment as Assessment
from .assessment._model import MethodLike as MethodLike
from .example._write import write_example as write_example
from .index._diagnostics import residuals as residuals
from .index._fit import IndexFit as IndexFit
from .index._grid import prepare_grid as prepare_grid
from .index._model import Barrier as Barrier
from .index._model import IndexModel as IndexModel
from .index._result import Index as Index
