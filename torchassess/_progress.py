"""News of a long call, for someone who waits at a terminal or in a notebook."""

import functools
import inspect
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

_PATIENCE, _TICK = 5.0, 0.5
_Listener = Callable[[str], None]
_LISTENER = ContextVar[_Listener | None]("listener", default=None)

_Call = TypeVar("_Call", bound=Callable[..., Any])
_Item = TypeVar("_Item")


@contextmanager
def own_progress(listener: _Listener) -> Iterator[None]:
    """A block whose calls show nothing themselves. What they have `counted` goes to `listener`."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def counted(title: str, items: Sequence[_Item]) -> Iterator[_Item]:
    """Go through the parts of a long task, telling whoever waits how many are done."""
    listener = _LISTENER.get() if len(items) > 1 else None
    for number, item in enumerate(items, 1):
        if listener is not None:
            listener(f"{title}: part {number} of {len(items)}")
        yield item


def shows_progress(title: str) -> Callable[[_Call], _Call]:
    """After five seconds, show the call's time and what it last told its `progress` argument.

    Nothing is shown if the caller gave a `progress`, False included, or if nobody is watching.
    """

    def decorate(call: _Call) -> _Call:
        # A sampler takes its `progress` among further options.
        reports = "progress" in inspect.signature(call).parameters or call.__name__ == "sample"

        @functools.wraps(call)
        def run(*args: Any, **kwargs: Any) -> Any:
            given = kwargs.get("progress")
            if given is False:
                kwargs["progress"] = None
            outer = _LISTENER.get()
            screen = None if given is not None or outer is not None else _screen()
            with _ticking(title, screen) as tell, own_progress(outer or tell):
                if screen is not None and reports:
                    kwargs["progress"] = tell
                return call(*args, **kwargs)

        return cast(_Call, run)

    return decorate


@contextmanager
def _ticking(title: str, screen: Callable[[str], None] | None) -> Iterator[Callable[[Any], None]]:
    """Give a function that takes news. A thread shows it, so that silent stages show the time."""
    news: list[Any] = [title]
    done, started = threading.Event(), time.monotonic()

    def tick(show: Callable[[str], None]) -> None:
        if done.wait(_PATIENCE):
            return
        while not done.is_set():
            show(f"[{time.monotonic() - started:.0f} s] {_described(news[0])}")
            done.wait(_TICK)
        show("")

    thread = None if screen is None else threading.Thread(target=tick, args=(screen,), daemon=True)
    try:
        if thread is not None:
            thread.start()
        yield functools.partial(news.__setitem__, 0)
    finally:
        done.set()
        if thread is not None:
            thread.join()


def _described(news: Any) -> str:
    if hasattr(news, "max_gradient"):
        return f"Iteration {news.iteration}: largest gradient {news.max_gradient:.2g}"
    if hasattr(news, "warming_up"):
        return f"Transition {news.iteration} of {news.total}"
    return str(news)


def _screen() -> Callable[[str], None] | None:
    """A function that shows one line in place of the last; None if nobody would see it."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel"):
        return _notebook_line()
    if sys.stderr is None or not sys.stderr.isatty():
        return None

    def show(line: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        print(f"\r{line[:width]:<{width}}\r", end="", file=sys.stderr, flush=True)

    return show


def _notebook_line() -> Callable[[str], None]:
    handles: list[Any] = []

    def show(line: str) -> None:
        text = {"text/plain": line}
        if handles:
            handles[0].update(text, raw=True)
        else:
            display = sys.modules["IPython"].display.display
            handles.append(display(text, raw=True, display_id=True))

    return show
