"""How a call outside `jit` is compiled: with less waiting, and with a notice if there is some.

JAX allows compiler options only on a whole program. So inside a caller's `jit`, `vmap` or `grad`
the functions here are plain jitted ones, and the caller's settings hold. Each signature has jitted
functions of its own, so that dropping them frees its programs (see `lifetime`).

`jax.disable_jit` is overruled. Under it a filter takes seconds a row, JAX refuses a scan over no
rows, and NumPyro validates laws at the placeholder states with which a model is analysed.
"""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jaxlib
from jax.stages import Compiled, Lowered, Traced, Wrapped
from jaxtyping import PyTree

from smcjax.core.trees import Numeric
from smcjax.runtime.compile.blas import one_blas_thread
from smcjax.runtime.compile.free_variables import Snapshot
from smcjax.runtime.compile.lifetime import Signature, kept
from smcjax.runtime.compile.memory import check_program
from smcjax.runtime.compile.progress import compiling_notice
from smcjax.runtime.jaxpr.lapack_batches import with_small_batches
from smcjax.runtime.jaxpr.traces import evaluate, trace_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA's options and attributes change from release to release, so an untested one gets none.
_TESTED = jaxlib.__version__.startswith("0.10.")
_REFUSALS = ("UNIMPLEMENTED", "Failed to materialize symbols")
_call = threading.local()


def is_staged() -> bool:
    """Whether work would be traced here. Under `jit` it is, even on concrete arrays."""
    return trace_state() != _not_staged()


@functools.cache
def _not_staged() -> object:
    # This thread may be tracing at the first call. A new one never is.
    return _in_thread(trace_state).result()


def count_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def jitted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """As `equinox.filter_jit`. Use it for any function of a model, so that none goes stale."""
    return _compiled(function, None)


def program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same with compiler options, for a function that runs long or often."""
    return _compiled(function, "long")


def brief_program(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same for one whose run takes far less time than optimising it would."""
    return _compiled(function, "brief")


def traced_once(function: Callable[..., Result], *arguments: PyTree, like: PyTree) -> Result:
    """A result that holds no array, from tracing alone. It is kept for the signature of `like`."""

    def trace(snapshot: Snapshot) -> Result:
        with _without_collection(), jax.disable_jit(False):
            result = eqx.filter_eval_shape(function, *arguments)
        snapshot.ignore_writes()
        return result

    return kept(Signature.split((function, like))[0], trace)


def _compiled(
    function: Callable[Arguments, Result], kind: str | None
) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    @jax.disable_jit(False)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        signature, arrays = Signature.split((function, kind, (), arguments, options))
        own = kept(signature, lambda snapshot: _Program(function, kind, signature, snapshot))
        outputs, rest = own.nested((), arrays) if kind is None or is_staged() else own.run(arrays)
        return eqx.combine(outputs, rest.value)

    return call


class _Program:
    """A function on one signature. It is jitted on `leading` arguments and the others' arrays."""

    def __init__(
        self, function: Callable, kind: str | None, signature: Signature, snapshot: Snapshot
    ) -> None:
        def nested(leading: tuple[PyTree, ...], arrays: list[Numeric]) -> PyTree:
            *_, arguments, options = signature.joined(arrays)
            outputs, rest = eqx.partition(function(*leading, *arguments, **options), eqx.is_array)
            snapshot.ignore_writes()
            return outputs, eqxi.Static(rest)

        nested.__name__ = nested.__qualname__ = function.__name__
        self.nested, self.kind = jax.jit(nested), kind
        self.whole = self._jit(joined=kind != "brief" and _joins_loops())

    def run(self, arrays: list[Numeric]) -> PyTree:
        try:
            with _ready_to_wait(), one_blas_thread():
                return jax.block_until_ready(self.whole((), arrays))
        except jax.errors.JaxRuntimeError as error:
            if not self.recovers_from(error):
                raise
        return self.run(arrays)

    def recovers_from(self, error: BaseException | None) -> bool:
        """If XLA could not emit a joined loop, as after its own rewrites, stop joining loops."""
        refused = any(words in str(error) for words in _REFUSALS)
        if recovers := refused and self.joined:
            self.whole = self._jit(joined=False)
        return recovers

    def _jit(self, joined: bool) -> Wrapped:
        nested, self.joined = self.nested, joined

        def whole(leading: tuple[PyTree, ...], arrays: list[Numeric]) -> PyTree:
            # This runs only when JAX has no program yet, so a call that has one pays nothing.
            _call.exits.enter_context(compiling_notice())
            _call.exits.enter_context(_without_collection())
            check_program(traced := nested.trace(leading, arrays))
            results = without_deadlock(nested, traced, leading, arrays)
            if not joined:
                return results
            # Other releases of JAX may lack what this module imports.
            from smcjax.runtime.compile.small_loops import with_loops_joined

            return with_loops_joined(results)

        whole.__name__ = whole.__qualname__ = nested.__name__  # type: ignore[attr-defined]
        return jax.jit(whole, compiler_options=_options(self.kind))


class Bound:
    """`function(first, *rest)` for fixed `rest`. It compiles in a thread; any thread may call it.

    `first` and the result are pytrees of arrays. A call has far less overhead than a jitted one.

    Args:
        small: the work is on arrays of a few hundred entries, so cheaper kernels are as fast.
    """

    def __init__(
        self, function: Callable[..., PyTree], first: PyTree, *rest: PyTree, small: bool = False
    ) -> None:
        kind, shapes = "small" if small else "long", jax.tree.map(jax.numpy.shape, first)
        signature, self._arrays = Signature.split((function, kind, (shapes,), rest, {}))
        self._program = kept(signature, lambda now: _Program(function, kind, signature, now))
        self._first, self._wide = first, jax.enable_x64.value
        self._compiled: Compiled | None = None
        self._start()

    def _start(self) -> None:
        # Traced here, where the caller's JAX settings hold; they do not pass to other threads.
        with _ready_to_wait(), jax.disable_jit(False):
            self._lowered: Lowered = self._program.whole.lower((self._first,), self._arrays)
        self._joined, self._compiling = self._program.joined, _in_thread(self._lowered.compile)

    @property
    def layout(self) -> PyTree:
        """The shapes and dtypes of the result, which can stand for it as another's `first`."""
        return self._lowered.out_info[0]

    def wait(self) -> Compiled:
        if self._compiled is None:
            with compiling_notice():
                error = self._compiling.exception()
            self._program.recovers_from(error)
            if error is not None and self._joined != self._program.joined:
                self._start()
            self._compiled = self._compiling.result()
        return self._compiled

    def __call__(self, first: PyTree) -> PyTree:
        with jax.enable_x64(self._wide), jax.disable_jit(False):
            return self.wait()((first,), self._arrays)[0]


def without_deadlock(function: Wrapped, traced: Traced, *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, of which `traced` is the trace, with safe batches for LAPACK."""
    program = traced.jaxpr
    if jax.default_backend() != "cpu" or (safe := with_small_batches(program)) is program:
        return function(*arguments)
    outputs = evaluate(safe, program.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), outputs)


def _in_thread(work: Callable[[], Result]) -> Future[Result]:
    worker = ThreadPoolExecutor(1)
    started = worker.submit(work)
    worker.shutdown(wait=False)
    return started


def _joins_loops() -> bool:
    """The one switch of `small_loops`."""
    return _TESTED and os.environ.get("SMCJAX_JOIN_LOOPS") != "0"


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


def _options(kind: str | None) -> dict[str, bool | int]:
    if not _TESTED or jax.default_backend() != "cpu":
        return {}
    options: dict[str, bool | int] = {
        # The older emitters take a third less time. On long arrays their kernels are slower.
        **({"xla_cpu_use_fusion_emitters": False} if kind in ("small", "brief") else {}),
        "xla_cpu_parallel_codegen_split_count": 1 if kind == "brief" else count_cores(),
        **({"xla_backend_optimization_level": 0} if kind == "brief" else {}),
    }
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
