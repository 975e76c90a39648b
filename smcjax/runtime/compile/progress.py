"""Show that a long call is alive, in a terminal or a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

# In seconds: how long a compilation may pass without a word, and the time between two.
_PATIENCE, _TICK = 1.5, 1.0
_open = threading.local()


def is_watched() -> bool:
    """Whether standard error goes to a person, and not to a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())


@contextlib.contextmanager
def progress_bar(label: str, show: bool | None, **options: Any) -> Iterator[tqdm]:
    """While it is open, notices go into this bar, or nowhere if it is hidden."""
    outer = getattr(_open, "bar", None)
    with tqdm(desc=label, disable=not (is_watched() if show is None else show), **options) as bar:
        _open.bar = bar
        try:
            yield bar
        finally:
            _open.bar = outer


@contextlib.contextmanager
def compiling_notice() -> Iterator[None]:
    """Count the seconds from a thread, since the compiler holds this one."""
    bar, began, ended = getattr(_open, "bar", None), time.monotonic(), threading.Event()
    if not is_watched() if bar is None else bar.disable:
        yield
        return

    def show(text: str, width: int) -> None:
        if bar is None:
            line = f"\r{text and 'smcjax: ' + text:{width + 8}}"
            print(line, end="\r" * (not text), file=sys.stderr, flush=True)
        else:
            bar.set_postfix_str(text)

    def count() -> None:
        text = ""
        while not ended.wait(_TICK if text else _PATIENCE):
            text = f"compiling for this model, {time.monotonic() - began:.0f} s"
            show(text, len(text))
        if text:
            show("", len(text))

    counter = threading.Thread(target=count, daemon=True)
    counter.start()
    try:
        yield
    finally:
        ended.set()
        counter.join()
