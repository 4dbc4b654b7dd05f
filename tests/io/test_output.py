import json
import shutil
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchassess import InputError
from torchassess.io.store import _files as output
from torchassess.io.store import _manifest
from torchassess.io.store._folder import MANIFEST
from torchassess.io.tables._table import file_sha256, read_table


def run(out, files, kind="index", **options):
    with output.output_folder(out, kind=kind, **options) as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def test_a_new_run_replaces_the_old_and_keeps_the_users_files(tmp_path):
    out = tmp_path / "a" / "b"
    run(out, {"fit.json": "1", "mesh/old.csv": "1"})
    run(out, {"stock.toml": "model"}, kind="model")
    (out / "notes.txt").write_text("mine")
    run(out, {"fit.json": "2"})
    run(out, {"report.html": "3"}, update=True)
    expected = {"fit.json": "2", "notes.txt": "mine", "stock.toml": "model", "report.html": "3"}
    assert contents(out) == expected
    assert not (out / "mesh").exists()


def test_a_file_that_the_user_changed_is_set_aside(tmp_path):
    run(tmp_path, {"index.csv": "1", "other.csv": "1"})
    for name in ("index.csv", "other.csv"):
        (tmp_path / name).write_text("edited")
    with pytest.warns(UserWarning, match="kept as index.kept-1.csv"):
        run(tmp_path, {"index.csv": "2"})
    expected = {"index.csv": "2", "index.kept-1.csv": "edited", "other.csv": "edited"}
    assert contents(tmp_path) == expected


@pytest.mark.parametrize(
    ("first", "second"),
    [*permutations(["index", "assessment", "posterior", "simulation"], 2), ("example", "model")],
)
def test_no_run_replaces_another_kinds_results(tmp_path, first, second):
    run(tmp_path, {"table.csv": "1", "other.csv": "1"}, first)
    with pytest.raises(InputError, match="another folder"):
        run(tmp_path, {"table.csv": "2"}, second)
    assert contents(tmp_path) == {"table.csv": "1", "other.csv": "1"}


def test_a_posterior_beside_its_fit_is_not_lost_to_a_new_fit(tmp_path):
    run(tmp_path, {"index.csv": "1"})
    run(tmp_path, {"index.csv": "2", "chains.npz": "2"}, "posterior", update=True)
    with pytest.raises(InputError, match="holds a posterior"):
        output.check_writable(tmp_path, "index")
    (tmp_path / "chains.npz").unlink()
    run(tmp_path, {"index.csv": "3"})
    assert contents(tmp_path) == {"index.csv": "3"}


def test_a_report_that_stands_alone_outlives_a_fit(tmp_path):
    run(tmp_path, {"mine.html": "1", "report.html": "1"}, "report", update=True)
    with pytest.warns(UserWarning, match="kept as report.kept-1.html"):
        run(tmp_path, {"report.html": "2"})
    assert contents(tmp_path) == {"mine.html": "1", "report.kept-1.html": "1", "report.html": "2"}


@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_released_folder_is_known_for_what_it_holds(tmp_path, has_manifest):
    sample = Path(__file__).parents[1] / "api" / "samples" / "index_fit_1"
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    if not has_manifest:
        (tmp_path / MANIFEST).unlink()
    output.check_writable(tmp_path, "index")
    with pytest.raises(InputError, match="holds a survey index"):
        output.check_writable(tmp_path, "assessment")


def test_a_failed_run_writes_nothing(tmp_path):
    out = output.output_folder(tmp_path / "a" / "b", kind="index")
    with pytest.raises(KeyboardInterrupt), out as folder:
        (folder / "fit.json").write_text("1")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("step", range(7))
def test_an_interrupt_while_publishing_leaves_the_earlier_run(tmp_path, monkeypatch, step):
    earlier = {"fit.json": "1", "index.csv": "1", "old.csv": "1"}
    run(tmp_path, earlier)
    calls, replace = iter(range(100)), Path.replace

    def interrupted(source, destination):
        replace(source, destination)
        if next(calls) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, {"fit.json": "2", "index.csv": "2"})
    assert contents(tmp_path) == earlier


def test_a_manifest_cannot_reach_outside_its_folder(tmp_path):
    (mine := tmp_path / "mine.txt").write_text("mine")
    (out := tmp_path / "out").mkdir()
    files = dict.fromkeys(["../mine.txt", str(mine)], file_sha256(mine))
    (out / MANIFEST).write_text(json.dumps({"files": {"results": files}}))
    run(out, {"fit.json": "1"})
    assert mine.read_text() == "mine"


def test_a_folder_that_cannot_be_written_is_refused_up_front(tmp_path):
    (tmp_path / "file").touch()
    output.check_writable(tmp_path / "new" / "deep")
    with pytest.raises(InputError, match="is a file"):
        output.check_writable(tmp_path / "file" / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_text_never_becomes_a_spreadsheet_formula(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "@a", "-2+3", "-2", "north"], "value": -1.5})
    output.write_csv(frame, tmp_path / "a.csv")
    cells = [line.split(",")[0] for line in (tmp_path / "a.csv").read_text().splitlines()]
    assert cells == ["'=name", "'=1+1", "'@a", "'-2+3", "-2", "north"]
    frame.columns = ["name", "value"]
    output.write_csv(frame, tmp_path / "a.csv")
    assert read_table(tmp_path / "a.csv").labels("name").tolist() == frame.name.tolist()


@settings(max_examples=100, suppress_health_check=list(HealthCheck))
@given(st.lists(st.text("='+-@\t\r\n\", 1NAé", min_size=1), min_size=1), st.floats(allow_nan=False))
def test_csv_round_trip(tmp_path, names, value):
    output.write_csv(pd.DataFrame({"name": names, "value": value}), tmp_path / "a.csv")
    back = output.read_csv(tmp_path / "a.csv", text=["name"])
    assert back.name.tolist() == names
    assert (back.value == value).all()


def test_json_is_strict_and_versioned(tmp_path):
    path = tmp_path / "a.json"
    values = {"a": np.array([1.5, np.nan]), "b": np.bool_(True), "c": float("inf")}
    output.write_json(output.format_header("fit", 2) | values, path)
    document = output.read_json(path)
    assert (document["a"], document["b"], document["c"]) == ([1.5, None], True, None)
    assert output.check_format(document, kind="fit", version=3, source=path) == 2
    with pytest.raises(InputError, match="Upgrade"):
        output.check_format(document, kind="fit", version=1, source=path)
    with pytest.raises(InputError, match="holds 'fit'"):
        output.check_format(document, kind="mesh", version=2, source=path)
    path.write_text("[" * 100_000)
    with pytest.raises(InputError, match="damaged"):
        output.read_json(path)


def test_arrays_round_trip_and_pickles_are_refused(tmp_path):
    path = tmp_path / "a.npz"
    output.write_arrays({"file": np.eye(2), "names": ["a", "é"]}, path)
    arrays = output.read_arrays(path)
    assert (arrays["file"].tolist(), arrays["names"].tolist()) == ([[1, 0], [0, 1]], ["a", "é"])
    np.savez(path, objects=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="damaged"):
        output.read_arrays(path)


def test_a_run_hashes_each_large_earlier_file_once(tmp_path, monkeypatch):
    def run():
        output.check_writable(tmp_path, "index")
        with output.output_folder(tmp_path, kind="index") as staging:
            (staging / "arrays.npz").write_text("large")
            (staging / "fit.json").write_text("{}")

    run()
    hashed, real = [], _manifest.file_sha256
    monkeypatch.setattr(_manifest, "file_sha256", lambda p: hashed.append(p.name) or real(p))
    run()
    assert hashed.count("arrays.npz") == 1
