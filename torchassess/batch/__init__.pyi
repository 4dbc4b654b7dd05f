from ._assessments import AssessmentFits as AssessmentFits
from ._assessments import fit_assessments as fit_assessments
from ._indices import fit_indices as fit_indices
from ._results import Fits as Fits
