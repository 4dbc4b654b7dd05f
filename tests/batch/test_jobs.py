"""The jobs file, and the command lines that it stands for."""

import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from torchassess import InputError
from torchassess.batch._jobs import Job, _parts, read_jobs
from torchassess.batch._task import JobOutcome, Task, _fingerprint, run_task
from torchassess.cli._app import build_app
from torchassess.cli._job_arguments import job_arguments

SAMPLE = Path(__file__).with_name("samples") / "jobs-1.toml"
JOB = '[[job]]\nname = "a"\ncommand = "assess"\nmodel = "m.toml"\n'


def test_the_first_format_still_means_the_same():
    file = read_jobs(SAMPLE)
    lines = {job.name: " ".join(job_arguments(job, "cuda", "jobs")) for job in file.jobs}
    assert file.out == SAMPLE.parent / "results"
    assert list(lines) == ["index-cod", "index-hake", "self-test.1", "self-test.2", "assessment"]
    assert file.jobs[-1].needs == ("index-cod",)
    assert lines["index-hake"] == (
        "index --grid=grid.csv --formula=hake ~ 0 + factor(year) --anisotropy --knots=100 "
        "--no-report --device=cuda -- hauls.csv"
    )
    assert lines["assessment"].startswith(
        "assess --index=survey={out}/index-cod --relative --q-prior 1 0.2 --seed="
    )
    assert lines["self-test.2"] == (
        "simulate --replicates=3 --first=2 --seed=1134126839 --device=cuda -- stock.toml"
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(tmp_path, encoding):
    path = tmp_path / "jobs.toml"
    path.write_text(JOB.replace('"a"', '"Bacalao ártico"'), encoding, newline="\r\n")
    assert read_jobs(path).jobs[0].name == "Bacalao ártico"


def test_a_name_is_not_guessed_in_silence(tmp_path):
    path = tmp_path / "jobs.toml"
    path.write_text(JOB.replace('"a"', '"Bacalao ártico"'), "cp1252")
    with pytest.warns(UserWarning, match="was read as cp1252"):
        assert read_jobs(path).jobs[0].name == "Bacalao ártico"
    path.write_bytes(JOB.replace('"a"', '"Rété Doçfé X"').encode().replace(b"X", b"\xeb"))
    with pytest.raises(InputError, match="mixes encodings"):
        read_jobs(path)
    path.write_text(JOB.replace('"a"', '"a\u0301rtico"'), "utf-8")
    assert read_jobs(path).jobs[0].name == "\xe1rtico"


def test_a_record_of_the_first_format_still_marks_its_job_as_done(tmp_path):
    (tmp_path / "m.toml").write_bytes(b"first_year = 1")
    (tmp_path / "out/a").mkdir(parents=True)
    shutil.copyfile(SAMPLE.with_name("job-1.json"), tmp_path / "out/a/job.json")
    task = Task("a", ("assess", "--", "m.toml"), (), tmp_path, tmp_path / "out")
    assert run_task(task) == JobOutcome("a", "done", 12.5, reused=True)


def test_a_seed_depends_on_the_file_s_seed_and_the_name_alone(tmp_path):
    def seeds(text):
        (tmp_path / "jobs.toml").write_text(text)
        return {job.name: job.seed for job in read_jobs(tmp_path / "jobs.toml").jobs}

    both = seeds(JOB.replace('"a"', '"b"') + JOB)
    assert both["a"] == seeds(JOB)["a"] != both["b"]
    assert both["a"] != seeds("seed = 1\n" + JOB)["a"]


@given(total=st.integers(1, 500), count=st.integers(1, 600), first=st.integers(0, 9))
def test_the_parts_of_a_job_hold_each_replicate_once(total, count, first):
    parts = _parts(Job("a", "simulate", {"replicates": total, "first": first}, 3), count, "")
    spans = [range(p.options["first"], p.options["first"] + p.options["replicates"]) for p in parts]
    assert [number for span in spans for number in span] == list(range(first, first + total))
    assert all(spans) and {part.seed for part in parts} == {3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no jobs"),
        (JOB.replace("[[job]]", "[job]"), "lists no jobs"),
        (JOB.replace("[[job]]", "[[jobs]]"), "Did you mean 'job'"),
        (JOB.replace('"a"', "“a”"), "straight quotes"),
        ("format_version = 2\n" + JOB, "Upgrade torchassess"),
        ('format = "stock model"\n' + JOB, "where 'batch jobs' is needed"),
        ("seed = -1\n" + JOB, "seed must be a whole number"),
        (JOB.replace('"a"', '"../a"'), "needs a name for its folder"),
        (JOB + JOB.replace('"a"', '"A"'), "two jobs named 'A'"),
        (JOB + "for_each = { x = [1, 2] }", "two jobs named 'a'"),
        (JOB + "for_each = [1]", "write for_each as"),
        (JOB + 'method = "{way}"', "no values for '{way}'"),
        (JOB.replace('"assess"', '"batch"'), "the commands are assess"),
        (JOB.replace('command = "assess"', ""), "needs a command"),
        (JOB + 'metod = "full"', "Did you mean 'method'"),
        (JOB + 'out = "elsewhere"', "takes no option 'out'"),
        (JOB + 'jitter = "many"', "--jitter"),
        (JOB + 'report = "no"', "true or false"),
        (JOB + "q_prior = 1", "a list of 2 values"),
        (JOB + 'method = ["full", "laplace"]', "takes one number"),
        (JOB.replace('model = "m.toml"', ""), "Missing argument"),
        (JOB + 'index = "s={out}/b"', "'b', which is not a job"),
        (JOB + 'index = "s={out}/a"', "cannot wait for its own results"),
        (JOB + "split = 2", "can be split"),
    ],
)
def test_a_mistake_stops_the_run_before_it_starts(tmp_path, text, message):
    (tmp_path / "jobs.toml").write_text(text, encoding="utf-8")
    words = ["batch", str(tmp_path / "jobs.toml"), "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(build_app(), words)
    assert result.exit_code == 2 and message in result.output, result.output
    assert not (tmp_path / "out").exists()


def test_a_job_is_new_when_its_options_or_any_input_change(tmp_path):
    (tmp_path / "out/index").mkdir(parents=True)
    (tmp_path / "m.toml").write_text('[fleets.a]\ncatches = { data = "book.xlsx#Catch" }')

    def fingerprint(*options):
        arguments = ("assess", "--index=s={out}/index", *options, "--", "m.toml")
        return _fingerprint(Task("a", arguments, (), tmp_path, tmp_path / "out"))

    seen = [fingerprint(), fingerprint("--seed=1")]
    for name in ("book.xlsx", "out/index/index.csv", "m.toml"):
        (tmp_path / name).write_text("# changed")
        seen.append(fingerprint())
    (tmp_path / "notes.txt").write_text("unrelated")
    assert len(set(seen)) == 5 and fingerprint("--device=cuda") == seen[-1]
