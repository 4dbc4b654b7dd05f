"""Times torchassess on one SAM folder, for state_space.py: FOLDER RESULT.csv fit|refits."""

import sys
import time

import pandas as pd

import torchassess as ta


def main() -> None:
    folder, result, task = sys.argv[1:]
    stock = ta.Assessment.from_file(folder)
    times = []
    for _ in range(2):  # The first fit pays for imports.
        started = time.process_time()
        fit = stock.fit()
        fit.timeseries()
        times.append(time.process_time() - started)
    found = {"fit": times[1], "nll": fit.nll}
    if task == "refits":
        started = time.process_time()
        refits = fit.refits(peels=5, leave_out=True, jitters=10, errors=True)
        found["refits"] = time.process_time() - started
        tables = (refits.retrospective.table, refits.leave_out, refits.jitter)
        found["finished"] = all(table["converged"].all() for table in tables)
    pd.DataFrame([found]).to_csv(result, index=False)


if __name__ == "__main__":
    main()
