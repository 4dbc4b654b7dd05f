from ._assessments import AssessmentFits as AssessmentFits
from ._assessments import fit_assessments as fit_assessments
from ._device_check import check_device as check_device
from ._indices import fit_indices as fit_indices
from ._results import Fits as Fits

# isort: split
# For the other packages of torchassess.
from ._jobs import Job as Job
from ._jobs import read_jobs as read_jobs
from ._simulation import simulate_and_fit as simulate_and_fit
from ._spread import SUMMARY as SUMMARY
from ._spread import cluster as cluster
from ._spread import run_tasks as run_tasks
from ._spread import sum_up as sum_up
from ._task import JobOutcome as JobOutcome
from ._task import Task as Task
