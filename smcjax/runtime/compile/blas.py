"""Hold BLAS to one thread while an eager call runs.

jaxlib factors matrices with SciPy's LAPACK, whose idle threads spin, and so take the cores from
XLA's own. That can double the time of a filter with a hundred states or more.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  It loads the library, which must precede the search for it.
from threadpoolctl import ThreadpoolController

_CHOSEN_BY_USER = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
# The setting is the whole process's, so the last of several calls at once restores it.
_lock, _limit, _calls = threading.Lock(), contextlib.ExitStack(), list[None]()


@functools.cache
def _libraries() -> ThreadpoolController | None:
    chosen = any(name in os.environ for name in _CHOSEN_BY_USER)
    return None if chosen else ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Unless the environment sets a number of threads."""
    with _lock:
        if not _calls and (libraries := _libraries()) is not None:
            _limit.enter_context(libraries.limit(limits=1))
        _calls.append(None)
    try:
        yield
    finally:
        with _lock:
            _calls.pop()
            if not _calls:
                _limit.close()
