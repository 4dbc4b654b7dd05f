from ._assessments import fit_assessments as fit_assessments
from ._results import Fits as Fits
