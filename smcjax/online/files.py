"""Saving and loading an online state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smcjax.core.method import Method
from smcjax.core.model import Model, Step
from smcjax.core.notes import words_of
from smcjax.core.status import Status
from smcjax.core.trees import is_traced
from smcjax.data.calendars import Calendar
from smcjax.data.tables import Columns
from smcjax.online.clock import Clock
from smcjax.online.state import OnlineState, traced_observation_shape
from smcjax.particle.lagged import FixedLag
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.storage import container
from smcjax.runtime.storage.identity import difference, rebuild
from smcjax.validation.arguments import recall_argument_notes
from smcjax.verbs.checks import read_model
from smcjax.verbs.fingerprint import check_fingerprint, fingerprint

_KIND, _VERSION = "online state", 4
_N_PLAIN_STEPS = 64
_FIELDS = (
    "key",
    "status",
    "clock",
    "total",
    "last_label",
    "previous_observation",
    "carry",
    "_labelled_steps",
)


def save_state(path: container.FilePath, state: OnlineState) -> None:
    """Write the state of an online filter to a file, which `load_state` reads.

    The file is a NumPy archive without pickle. If the process dies while it writes, the earlier
    file stays whole. Call this function outside `jit`.

    Args:
        path: the file to write or to replace.
        state: a state from `start` or `update`.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> state, _ = sj.update(sj.start(model), [0.3, -0.1])
        >>> sj.save_state("stream.npz", state)
        >>> print(sj.load_state("stream.npz", model).n_steps)
        2
    """
    if not isinstance(state, OnlineState) or is_traced(state):
        raise TypeError(
            "Call save_state(path, state) outside jit, with a state from `start` or `update`; "
            f"got {type(state).__name__}."
        )
    arrays = {name: getattr(state, name) for name in _FIELDS}
    if (steps := _plain_steps(state.model)) is not None:
        arrays["fingerprint"] = fingerprint(state.model, steps)
    made_for = {"model": state.model, "method": state.method}
    labels = {"calendar": state._calendar, "columns": state._columns}
    container.save(path, _KIND, arrays, version=_VERSION, metadata=labels, made_for=made_for)


def load_state(path: container.FilePath, model: Model, method: Method | None = None) -> OnlineState:
    """Read the state of an online filter, which then goes on as if it had never stopped.

    Args:
        path: a file that `save_state` wrote.
        model: the same model, with the same parameters. It is needed because a file holds no code.
        method: the same method. It is needed only if it holds a function, a long array or a class
            of your own.

    Returns:
        The `OnlineState`, to pass to `update` or `forecast`.

    Raises:
        ValueError: if the file is damaged, or was made for another model, method or precision.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> state, _ = sj.update(sj.start(model), [0.3, -0.1])
        >>> sj.save_state("stream.npz", state)
        >>> state, _ = sj.update(sj.load_state("stream.npz", model), [0.8, 1.2])
        >>> print(state.n_steps, f"{state.log_likelihood:.2f}")
        4 -5.69
    """
    model = read_model(model)
    stored = container.load(path, _KIND, version=_VERSION, made_for={"model": model})
    own = model.default_method("update")
    if method is None and difference(stored.made_for["method"], own, "method") is None:
        method = own
    if method is None:
        try:
            method = rebuild(stored.made_for["method"])
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"{path} was made with a {stored.made_for['method']['class']} that holds code or "
                "a long array, which the file does not. Pass the same `method` to load_state."
            ) from error
    elif (kept := stored.made_for["method"] or {}).get("class") == FixedLag.__name__:
        method = FixedLag(method._inner, kept["fields"]["lag"])  # type: ignore[arg-type]
    stored.check(method=method)
    check_fingerprint(stored, model, _plain_steps(model))
    arrays = jax.tree.map(jnp.asarray, stored.arrays)

    def under(prefix: str) -> dict[str, Array]:
        return {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}

    # Files before version 3 hold no labels but the last date.
    calendar, columns = (rebuild(stored.metadata.get(name)) for name in ("calendar", "columns"))
    status = Status(**under("status/"))
    if any(note and not words_of(note) for note in np.ravel(status._note).tolist()):
        recall_argument_notes()
    carry = under("carry/")
    if carry:
        carry = method._upgraded(carry, stored.version)  # type: ignore[union-attr]
    return OnlineState(
        model,
        method,
        arrays.get("key"),
        status,
        Clock(**under("clock/")),
        arrays["total"],
        arrays["last_label"],
        arrays.get("previous_observation"),
        carry or None,
        arrays.get("_labelled_steps", arrays["clock/n_steps"]),
        calendar and Calendar(*calendar),
        Columns(*columns or ()),
    )


@jitted
def _plain_steps(model: Model) -> Step | None:
    """Steps for a fingerprint; None for a model that reads `inputs`, which no state keeps."""
    if (shape := traced_observation_shape(model, None)) is None:
        return None
    index = jnp.arange(_N_PLAIN_STEPS)
    return Step(index, 1.0 * index, jnp.ones(len(index)), None, jnp.ones((len(index), *shape)))
