"""Know a log-concave observation density by its class, and by how the state enters it."""

from smcjax.core.model import Model, Step
from smcjax.laws.classes import class_of
from smcjax.laws.shapes import example_state
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.jaxpr.degree import Degree, degree


def has_concave_observation(model: Model, step: Step, *, surely: bool = False) -> bool:
    """With `surely`, a law that is only `_nearly_concave` does not count."""
    state = example_state(model, step)
    law = unwrap(model.observation(state, step)).base
    if surely and getattr(law, "_nearly_concave", False):
        return False

    def degree_of(name: str) -> Degree:
        return degree(lambda x: getattr(unwrap(model.observation(x, step)).base, name), state)

    return any(
        degree_of(name) in (Degree.CONSTANT, allowed) and not any(map(degree_of, fixed))
        for name, allowed, fixed in class_of(law).concave
    )
