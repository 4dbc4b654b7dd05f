"""The running, saving and summarising of replicates."""

import numpy as np
import pandas as pd
import pytest

from torchassess._errors import InputError
from torchassess.studies._replicates import Experiment, run_replicates, stream
from torchassess.studies._summary import Summary, mean

KEYS = "replicate,scenario,method,ok"


def noise(calls, block=3, dies_at=None):
    def run(replicates, seed):
        for number in replicates:
            if number == dies_at:
                raise KeyboardInterrupt
            calls.append(number)
            keys = {"replicate": number, "scenario": "0", "method": "draw", "ok": number != 1}
            yield keys | {"value": stream(seed, "noise", number).normal()}

    return Experiment("noise", run, block)


def test_results_do_not_depend_on_the_blocks():
    one, other = (run_replicates(noise([], block), 7, 5, None, None) for block in (2, 7))
    pd.testing.assert_frame_equal(one, other)
    assert one["value"].nunique() == 7
    assert not np.isin(one["value"], run_replicates(noise([]), 7, 6, None, None)["value"]).any()


def test_an_interrupted_run_resumes_and_repeats_no_saved_block(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_replicates(noise([], dies_at=4), 8, 0, tmp_path, None)
    calls = []
    resumed = run_replicates(noise(calls), 8, 0, tmp_path, None)
    assert calls == [3, 4, 5, 6, 7]
    pd.testing.assert_frame_equal(resumed, run_replicates(noise([]), 8, 0, None, None))
    assert len(run_replicates(noise(calls), 2, 0, tmp_path, None)) == 2
    assert len(calls) == 5


@pytest.mark.parametrize(
    "text", ["", "a,b\n1,2\n", f"{KEYS}\n0,a,b,Tr", f"{KEYS},value\n0,a,b,True,#DIV/0!"]
)
def test_a_damaged_block_is_named(tmp_path, text):
    (tmp_path / "noise.0-2.csv").write_text(text)
    with pytest.raises(InputError, match=r"noise\.0-2\.csv is damaged"):
        run_replicates(noise([]), 3, 0, tmp_path, None)


def test_a_figure_leaves_out_failures_and_has_the_error_of_a_mean():
    rows = run_replicates(noise([], 400), 400, 0, None, None)
    rows.loc[1, "value"] = 1e6
    summary = Summary(rows)
    summary.add("0", "draw", "mean", "value", mean, 0.25)
    summary.add("0", "not run", "mean", "value", mean)
    (figure,) = summary.table().itertuples()
    kept = rows.loc[rows["ok"], "value"]
    assert figure.estimate == pytest.approx(kept.mean())
    assert figure.mc_se == pytest.approx(kept.sem(), rel=0.1)
    assert (figure.published, figure.fits) == (0.25, 400)
    assert figure.failed == pytest.approx(1 / 400)
