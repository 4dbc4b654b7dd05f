from ._catalogue import run_study as run_study
from ._study import StudyResult as StudyResult
from .steepness._analysis import analyse_steepness as analyse_steepness
from .steepness._result import SteepnessResult as SteepnessResult

# isort: split
# For the other packages of torchassess.
