"""How a call outside `jit` is compiled: with less waiting, and with a notice if there is some.

JAX allows compiler options only on a whole program. So inside a caller's `jit`, `vmap` or `grad`
the functions here are plain jitted ones, and the caller's settings hold.
"""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jaxlib

from smcjax.runtime.progress import compiling_notice
from smcjax.runtime.traces import trace_state

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA's options and attributes change from release to release, so an untested one gets none.
_TESTED = jaxlib.__version__.startswith("0.10.")
_NOT_STAGED = trace_state()
_call = threading.local()
# The calls whose joined loops XLA has refused. They are compiled plainly.
_refused: set[Any] = set()


def is_staged() -> bool:
    """Whether work would be traced here. Under `jit` it is, even on concrete arrays."""
    return trace_state() != _NOT_STAGED


def count_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def program(function: Function) -> Function:
    """As `equinox.filter_jit`, for a function that runs long or often."""
    return cast(Function, _Program(function, brief=False))


def brief_program(function: Function) -> Function:
    """The same for one whose run takes far less time than optimising it would."""
    return cast(Function, _Program(function, brief=True))


class _Program:
    def __init__(self, function: Callable[..., Any], brief: bool) -> None:
        functools.update_wrapper(self, function)
        self._nested, self._brief = eqx.filter_jit(function), brief

    def __call__(self, *arguments: Any) -> Any:
        if is_staged() or (_refused and _signature(self, arguments) in _refused):
            return self._nested(*arguments)
        try:
            with _ready_to_wait():
                return self._whole(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not _is_refusal(error):
                raise
        _refused.add(_signature(self, arguments))
        return self._nested(*arguments)

    @functools.cached_property
    def _whole(self) -> Callable[..., Any]:
        def whole(*arguments: Any) -> Any:
            return _trace(self._nested, arguments, joined=not self._brief)

        whole.__name__ = whole.__qualname__ = self.__name__  # type: ignore[attr-defined]
        return eqx.filter_jit(whole, compiler_options=_options(self._brief, self._brief))  # type: ignore[call-overload]


def _signature(function: Any, arguments: Any) -> Any:
    leaves, layout = jax.tree.flatten(arguments)
    return function, layout, tuple(getattr(leaf, "shape", None) for leaf in leaves)


class Bound:
    """`function(first, *rest)` for fixed `rest`. It compiles in a thread; any thread may call it.

    `first` and the result are pytrees of arrays. A call has far less overhead than a jitted one.

    Args:
        small: the work is on arrays of a few hundred entries, so cheaper kernels are as fast.
    """

    def __init__(
        self, function: Callable[..., Any], first: Any, *rest: Any, small: bool = False
    ) -> None:
        leaves, layout = jax.tree.flatten(rest)
        self._arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        static = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        self._wide, self._compiled = jax.enable_x64.value, None
        self._signature = _signature(function, (first, rest))

        def lower(joined: bool) -> Any:
            with _ready_to_wait():
                return _flat(function, small, joined).lower((layout, static), first, self._arrays)

        # Traced here, where the caller's JAX settings hold; they do not pass to other threads.
        self._lower, self._lowered = lower, lower(not (_refused and self._signature in _refused))
        self._compiling = _in_thread(self._lowered.compile)

    @property
    def layout(self) -> Any:
        """The shapes and dtypes of the result, which can stand for it as another's `first`."""
        return self._lowered.out_info

    def wait(self) -> Any:
        if self._compiled is None:
            with compiling_notice():
                error = self._compiling.exception()
            if _is_refusal(error):
                _refused.add(self._signature)
                self._compiling = _in_thread(self._lower(False).compile)
            self._compiled = self._compiling.result()
        return self._compiled

    def __call__(self, first: Any) -> Any:
        with jax.enable_x64(self._wide):
            return self.wait()(first, self._arrays)


def _in_thread(work: Callable[[], Any]) -> Future:
    worker = ThreadPoolExecutor(1)
    started = worker.submit(work)
    worker.shutdown(wait=False)
    return started


@functools.lru_cache(256)
def _flat(function: Callable[..., Any], small: bool, joined: bool) -> Any:
    nested = eqx.filter_jit(function)

    def whole(static: Any, first: Any, arrays: list[Any]) -> Any:
        leaves = [a if s is None else s[1] for a, s in zip(arrays, static[1], strict=True)]
        return _trace(nested, (first, *jax.tree.unflatten(static[0], leaves)), joined)

    whole.__name__ = whole.__qualname__ = function.__name__
    return jax.jit(whole, static_argnums=0, compiler_options=_options(small, brief=False))


def _trace(function: Callable[..., Any], arguments: tuple[Any, ...], joined: bool) -> Any:
    """This runs only when JAX has no program yet, so a call that has one pays nothing for it."""
    _call.exits.enter_context(compiling_notice())
    _call.exits.enter_context(_without_collection())
    results = function(*arguments)
    if not (_TESTED and joined):
        return results
    # Other releases may lack what this module imports.
    from smcjax.runtime.small_loops import with_loops_joined

    return with_loops_joined(results)


def _is_refusal(error: BaseException | None) -> bool:
    """Whether XLA could not emit a joined loop. Its own rewrites can bring that about."""
    return isinstance(error, jax.errors.JaxRuntimeError) and "UNIMPLEMENTED" in str(error)


@contextlib.contextmanager
def _ready_to_wait() -> Iterator[None]:
    outer = getattr(_call, "exits", None)
    try:
        with contextlib.ExitStack() as _call.exits:
            yield
    finally:
        _call.exits = outer


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects, and looking through them takes a fifth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _options(small: bool, brief: bool) -> dict[str, Any]:
    if not _TESTED or jax.default_backend() != "cpu":
        return {}
    options = {
        # The older emitters take a third less time. On long arrays their kernels are slower.
        **({"xla_cpu_use_fusion_emitters": False} if small else {}),
        "xla_cpu_parallel_codegen_split_count": 1 if brief else count_cores(),
        **({"xla_backend_optimization_level": 0} if brief else {}),
    }
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
