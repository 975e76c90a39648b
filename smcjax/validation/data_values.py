"""Values in the data that a model cannot take."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from smcjax.core.model import Model, Step
from smcjax.core.status import Code, Status
from smcjax.laws.densities import lacks_marginal
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.laws.wrappers import entry_constraint, unwrap


def data_status(model: Model, data: Data) -> Status:
    """`INVALID_DATA` at the first faulty row, or else `IMPOSSIBLE` where the model says so."""
    faulty = jnp.stack(list(find_faults(model, data).values())).any(axis=0)
    status = Status.first(faulty, Code.INVALID_DATA)
    if (impossible := model._impossible_rows(data)) is None:
        return status
    return status.merge(Status.first(impossible & status.ok, Code.IMPOSSIBLE))


def find_faults(model: Model, data: Data) -> dict[tuple[str, str], Bool[Array, " time"]]:
    """For each (problem, cure), the rows that have it."""
    step = data.step
    law = model.observation(example_state(model, data[0].step), data[0].step)
    faults = {
        ("`y` is infinite", "Use NaN for a missing value."): jnp.isinf(data.y),
        ("`times` is NaN or does not increase", "Sort the rows."): out_of_order(model, step),
        (
            f"`y` is partly missing, and {type(law).__name__} has no known marginal,",
            "Set the whole row to NaN, or give the law a marginal_log_prob(value, observed).",
        ): lacks_marginal(law, data.y[0], data.observed),
    }
    faults |= model._data_faults(data)
    for path, column in jax.tree_util.tree_leaves_with_path(step.inputs):
        problem = f"`inputs{jax.tree_util.keystr(path)}` is NaN or infinite"
        faults[problem, "Fill covariates in."] = ~jnp.isfinite(column)
    counted = data.observed
    if unwrap(law).mask is not None:
        counted = jax.vmap(lambda row: row.counted(model))(data[:])
    for problem, outside in _outside_support(law, data.y).items():
        faults[problem, "Correct it, or use NaN if it is missing."] = outside & counted
    return {fault: rows.reshape(len(data), -1).any(axis=1) for fault, rows in faults.items()}


def _outside_support(
    law: object, y: Float[Array, "time ..."]
) -> dict[str, Bool[Array, "time ..."]]:
    """Values that no state could emit. A bound that may move with the state is left alone."""
    base = unwrap(law).base
    if type(base) is dist.MixtureGeneral:
        # NumPyro gives a mixture the support of its first part.
        first, *rest = (_outside_support(part, y) for part in base.component_distributions)
        return {name: rows for name, rows in first.items() if all(name in other for other in rest)}
    support = entry_constraint(getattr(base, "support", None))
    outside = {}
    if getattr(support, "is_discrete", False):
        outside["`y` has a fractional count"] = y != jnp.round(y)
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if isinstance(lower, int | float):
        outside["`y` is negative" if lower == 0 else f"`y` is below {lower}"] = y < lower
    if isinstance(upper, int | float):
        outside[f"`y` is above {upper}"] = y > upper
    return outside


def out_of_order(model: Model, steps: Step) -> Bool[Array, " time"]:
    """Which rows go back in time, or tie with the row before where the model forbids that."""
    tie_allowed = model.allows_tied_times | (steps.index == 0)
    return ~((steps.dt > 0) | ((steps.dt == 0) & tie_allowed))
