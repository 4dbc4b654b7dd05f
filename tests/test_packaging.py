"""The package works from outside the checkout, and importing it disturbs nothing."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from torchassess import __version__

ROOT = Path(__file__).resolve().parents[1]
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_example(tmp_path, source):
    if source == "wheel":
        python("-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    site = tmp_path / "site"
    python("-m", "pip", "install", *OFFLINE, "--target", site, package)

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    places = python("-c", "import spatial, torchassess; print(spatial, torchassess)", **outside)
    assert places.count(str(site)) == 2
    python("-m", "torchassess", "example", ".", **outside)
    options = ["--formula", "catch ~ 0 + factor(year)", "--effort", "swept", "--knots", 20]
    python(
        "-m",
        "torchassess",
        "index",
        "hauls.csv",
        "--grid",
        "grid.csv",
        "--out",
        "fit",
        *options,
        **outside,
    )
    assert (tmp_path / "fit" / "index.csv").exists() and (tmp_path / "stock.toml").exists()


def test_the_version_is_shown():
    assert python("-m", "torchassess", "--version").split() == ["torchassess", __version__]


def test_help_imports_no_torch():
    script = (
        "import sys; from torchassess.cli._app import build_app; build_app(); print(*sys.modules)"
    )
    assert not {"torch", "pandas", "scipy"} & set(python("-c", script).split())


def test_an_assessment_loads_no_index_model_and_no_other_program_s_reader(tmp_path):
    script = """
import sys, torchassess
from torchassess.report import write_report
torchassess.write_example(".")
fit = torchassess.Assessment.from_file("stock.toml").evaluate()
fit.save("fit")
write_report(fit, "report.html")
print(*sys.modules)
"""
    loaded = python("-c", script, cwd=tmp_path).split()
    slow = ("torchassess.index.model", "torchassess.io.ss3.files", "scipy.stats", "torch._dynamo")
    assert [name for name in loaded if name.startswith(slow)] == []


def test_every_public_name_loads_and_changes_no_torch_default():
    script = """
import inspect, torch
def state():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
before = state()
import spatial, torchassess
packages = [spatial, torchassess]
for package in packages:
    for name in package.__all__:
        if inspect.ismodule(value := getattr(package, name)):
            packages.append(value)
        else:
            assert value.__doc__, name
            if hasattr(value, "model_fields"):
                assert "**data" not in str(inspect.signature(value)), name
print(state() == before, len(packages))
"""
    unchanged, packages = python("-c", script).split()
    assert unchanged == "True" and int(packages) > 4
