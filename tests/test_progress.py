import sys
import threading
from types import SimpleNamespace

import pytest

from torchassess import _progress
from torchassess._progress import counted, own_progress, shows_progress
from torchassess.cli._cores import threads_to_use


@pytest.fixture
def screen(monkeypatch):
    """The lines shown, with no patience, and an event that is set when news is among them."""
    lines, seen = [], threading.Event()

    def show(line):
        lines.append(line)
        if "peel 2" in line:
            seen.set()

    monkeypatch.setattr(_progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(_progress, "_TICK", 0.001)
    monkeypatch.setattr(_progress, "_screen", lambda: show)
    return lines, seen


@shows_progress("Working")
def work(then, *, progress=None):
    if progress is not None:
        progress("peel 2 of 5")
    return then()


def test_a_long_call_shows_its_news_and_clears_it(screen):
    lines, seen = screen
    assert work(lambda: seen.wait(60))
    assert lines[-2].endswith("s] peel 2 of 5") and lines[-1] == ""


def test_a_loop_deep_within_a_call_tells_how_far_it_has_come():
    heard = []
    with own_progress(heard.append):
        assert work(lambda: list(counted("Errors", "ab"))) == ["a", "b"]
    assert heard == ["Errors: part 1 of 2", "Errors: part 2 of 2"]
    assert list(counted("Unheard", "ab")) == ["a", "b"] and len(heard) == 2


def test_a_caller_with_its_own_progress_is_left_alone(screen):
    told = []
    assert work(lambda: work(lambda: 1), progress=told.append) == work(lambda: 1, progress=False)
    assert (told, screen[0]) == (["peel 2 of 5"], [])


def test_a_notebook_gets_one_line_that_is_updated(monkeypatch):
    shown = []

    def display(text, **options):
        shown.append(("new", text["text/plain"]))
        return SimpleNamespace(
            update=lambda text, raw: shown.append(("update", text["text/plain"]))
        )

    shell = SimpleNamespace(kernel=None)
    ipython = SimpleNamespace(get_ipython=lambda: shell, display=SimpleNamespace(display=display))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    show = _progress._screen()
    show("a"), show("b")
    assert shown == [("new", "a"), ("update", "b")]


@pytest.mark.parametrize(
    ("cores", "load", "most", "threads"),
    [(2, 0.05, 2, 2), (2, 0.5, 2, 1), (2, 2.0, 2, 1), (8, 3.1, 8, 5), (16, 1.0, 8, 8)],
)
def test_a_command_takes_the_cores_that_are_idle(cores, load, most, threads):
    assert threads_to_use(cores, load, most) == threads
