"""A study: which model, data set and key each of its runs has."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, Int, PyTree

from smcjax.core.method import FilterRequest, Key, Method
from smcjax.core.model import Model
from smcjax.core.results import Estimate
from smcjax.core.trees import Tree, is_traced, zeros_like_result
from smcjax.data.reading import Series
from smcjax.data.tables import Columns, column_names
from smcjax.data.types import Inputs, Times
from smcjax.runtime.compile.planner import Planner
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.storage.container import named_leaves
from smcjax.validation.covariates import may_lack_covariates
from smcjax.verbs.checks import check_method, read_data, read_key, read_model, with_placeholders
from smcjax.verbs.problem import Problem, resolve
from smcjax.verbs.timing import check_spacing, check_times


@dataclasses.dataclass(frozen=True)
class Stack:
    """Several models or data sets, to pass to `replicate` in place of one.

    A stack may stand for `model`, `y`, `inputs` or `times`. Its items must have one shape, so pad
    shorter series with NaN at the end. Models may differ only in the values of their arrays.

    Args:
        items: a list of the items, or an array or a model whose arrays all have a leading axis of
            items.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> series = sj.Stack([[0.3, -0.1, 0.8, 1.2], [1.0, 2.0, 1.5, float("nan")]])
        >>> runs = sj.replicate(model, series, sj.Kalman())
        >>> runs.axes, runs.log_likelihood.shape
        (('data', 'run'), (2, 1))
    """

    items: Any

    def __post_init__(self) -> None:
        if not (isinstance(self.items, Sequence | Model) or eqx.is_array(self.items)):
            raise TypeError(
                f"A Stack takes a list, an array or a model, got {type(self.items).__name__}. For "
                "the columns of a data frame, write Stack([frame[name] for name in frame])."
            )
        if not isinstance(self.items, Model) and len(self.items) == 0:
            raise ValueError("A Stack needs at least one item.")


Models = Model | Sequence[Model] | Stack


class Study(eqx.Module):
    """Runs are numbered along `shape`, the replicates last. A size of None means no stack."""

    model: Model
    series: Series
    method: Method | None
    key: Key
    n_runs: Int[Array | np.ndarray, ""]
    n_models: int | None = eqx.field(static=True)
    n_series: int | None = eqx.field(static=True)
    paired: bool = eqx.field(static=True)
    verb: str = eqx.field(static=True)

    @property
    def axes(self) -> dict[str, int]:
        """The names and sizes of the axes before that of the replicates."""
        sizes = {"model": self.n_models, "data": None if self.paired else self.n_series}
        return {name: size for name, size in sizes.items() if size is not None}

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.axes.values(), int(self.n_runs))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def case(self, number: int | Int[Array, ""]) -> tuple[Model, Series, Key]:
        """Models share keys, so that their differences are precise. Data sets do not."""
        item, run = divmod(number, self.n_runs)
        which_model, which_series = (
            (item, item) if self.paired else divmod(item, self.n_series or 1)
        )
        key = None if self.key is None else jax.random.fold_in(self.key, run)
        if key is not None and self.n_series:
            key = jax.random.fold_in(key, which_series)
        model = pick(self.model, which_model) if self.n_models else self.model
        return model, pick(self.series, which_series) if self.n_series else self.series, key

    def problem(self, number: int | Int[Array, ""]) -> tuple[Problem, Key]:
        """The resolved call of a run, and its key."""
        model, series, key = self.case(number)
        return resolve(model, series, self.method, self.verb, pad=False), key

    def first_problem(self) -> Problem:
        # Without the key, which would be a program to compile.
        return dataclasses.replace(self, key=None).problem(0)[0]

    def identity(self) -> dict[str, PyTree]:
        """What a checkpoint must match."""
        return {
            "model": self.model,
            "data": named_leaves(self.series),
            "method": self.first_problem().method,
            "key": self.key,
            "n_runs": self.shape[-1],
            "verb": self.verb,
            "paired": self.paired,
        }


@jitted
def run_one(number: Int[ArrayLike, ""], study: Study) -> Estimate:
    """The result of one run. A negative number marks an idle place, free on a CPU."""
    problem, key = study.problem(jnp.maximum(number, 0))

    def work() -> Estimate:
        return problem.run(key, FilterRequest() if study.verb == "filter" else None)

    # In a batch a `cond` saves nothing, and makes each run repeat what all could share.
    if not Planner.of().takes_turns:
        return work()
    blank = zeros_like_result(work)
    return jax.lax.cond(jnp.asarray(number) >= 0, work, lambda: blank)


def pick(stacked: Tree, index: Int[ArrayLike, ""]) -> Tree:
    """One item of a pytree whose arrays have a leading axis of items."""
    return jax.tree.map(lambda a: jnp.asarray(a)[index] if eqx.is_array(a) else a, stacked)


def read_study(
    model: Models,
    data: tuple[Any, Any, Any],
    method: Method | None,
    key: Key,
    n_runs: int,
    paired: bool = False,
    verb: str = "log_likelihood",
) -> Study:
    """`data` is (y, inputs, times), of which any may be a `Stack`."""
    model, n_models = _read_models(model)
    check_method(method)
    series, n_series = _read_data(model, data)
    model = model._for_data(None) if n_models or n_series else model._for_data(series)
    if not (n_models or n_series):
        check_times(model, series, data[2])
        check_spacing(model, data[0], data[2])
    if may_lack_covariates(series):
        one = pick(model, 0) if n_models else model
        sets = [pick(series, place) for place in range(n_series)] if n_series else [series]
        sets = [with_placeholders(one, own).series for own in sets]
        series = stack(sets, "Data set", "") if n_series else sets[0]
    if paired and (n_models is None or n_models != n_series):
        raise ValueError(
            "`paired` needs stacks of models and of data sets of one length; got "
            f"{n_models or 'no stack'} and {n_series or 'no stack'}."
        )
    if key is not None:
        read_key(key, "replicate")
    count = np.asarray(n_runs, np.int32)
    study = Study(model, series, method, key, count, n_models, n_series, bool(paired), verb)
    if study.size >= 2**31:
        raise ValueError(f"A study can have 2³¹ runs, not {study.size:,}. Cut it into several.")
    return study


def _read_models(model: Models) -> tuple[Model, int | None]:
    model = Stack(model) if isinstance(model, list | tuple) else model
    if not isinstance(model, Stack):
        return read_model(model), None
    if not isinstance(model.items, Model):
        cure = "Models in a stack may differ only in the values of their arrays."
        return stack([read_model(item) for item in model.items], "Model", cure), len(model.items)
    stacked = read_model(model.items)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(eqx.filter(stacked, eqx.is_array))}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "Every array of a stacked model needs the same leading axis, as jax.vmap would give. "
            "A list of models is simpler."
        )
    return stacked, lengths.pop()[0]


def _read_data(model: Model, data: tuple[Any, Any, Any]) -> tuple[Series, int | None]:
    columns = Columns()

    def read(y: Any, inputs: Inputs, times: Times) -> Series:
        # The data sets of a stack follow the first one's order of columns.
        nonlocal columns
        if set(column_names(y) or ()) == set(columns.y):
            y = columns.matched_y(y)
        inputs = columns.matched_inputs(inputs)
        columns = columns.learned(y, inputs)
        return read_data(model, y, inputs, times)

    lengths = {len(part.items) for part in data if isinstance(part, Stack)}
    if not lengths:
        return read(*data), None
    if len(lengths) > 1:
        raise ValueError(f"Stacks of `y`, `inputs` and `times` differ in length: {lengths}.")
    items = []
    for place in range(lengths.pop()):
        try:
            items.append(read(*(p.items[place] if isinstance(p, Stack) else p for p in data)))
        except ValueError as error:
            raise ValueError(f"Data set {place}: {error}") from None
    return stack(items, "Data set", "Pad the shorter ones with NaN at the end."), len(items)


def stack(items: list[Tree], noun: str, cure: str) -> Tree:
    """Pytrees of one form as one, whose arrays have a leading axis."""

    def form(item: Tree) -> tuple[PyTreeDef, list[object]]:
        leaves, structure = jax.tree.flatten(item)
        return structure, [leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves]

    first = form(items[0])
    for place, item in enumerate(items):
        if form(item) != first:
            raise ValueError(f"{noun} {place} differs in form from the first. {cure}")
    join = jnp.stack if is_traced(items) else np.stack
    return jax.tree.map(lambda *all: join(all) if eqx.is_array(all[0]) else all[0], *items)
