"""The folder that a model came from, to which its fit can be taken back."""

from dataclasses import dataclass

from torchassess.io.ss3._translate import Translation
from torchassess.io.ss3.export._estimates import Estimates, FitTables
from torchassess.io.ss3.export._par import par_text
from torchassess.io.ss3.export._summary import summary_text
from torchassess.io.ss3.files._folder import ModelFiles
from torchassess.io.ss3.files._release import LATEST

# Later releases look for ss3.par, and these for ss.par.
_LAST_WITH_OLD_NAME = 22


@dataclass(frozen=True, eq=False)
class Origin:
    """A Stock Synthesis folder's files, and the model that they were turned into."""

    files: ModelFiles
    translation: Translation

    def texts(self, results: FitTables) -> dict[str, str]:
        """Return the files of a fit, by name: for the latest release, and for the folder's own."""
        files = self.files
        estimates = Estimates(files, self.translation, results)
        found = {
            "ss3.par": par_text(files, estimates, results, LATEST),
            "ss_summary.sso": summary_text(files, estimates, results),
        }
        if any(path.name.lower() == "ss.par" for path in files.paths[0].parent.glob("*")):
            release = min(self.translation.release, _LAST_WITH_OLD_NAME)
            found["ss.par"] = par_text(files, estimates, results, release)
        return found
