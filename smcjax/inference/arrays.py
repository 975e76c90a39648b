"""The arrays of a search or a chain, which are NumPy's in an eager loop and JAX's under `jit`."""

import numpy as np
from jaxtyping import Bool, Float, Int

from smcjax.core.trees import Numeric, namespace

Position = Float[Numeric, " size"]
Positions = Float[Numeric, "point size"]
Matrix = Float[Numeric, "size size"]
Mask = Bool[Numeric, " size"]
Scalar = Float[Numeric, ""]
Count = Int[Numeric, ""]
Flag = Bool[Numeric, ""]


def magnitude(position: Position) -> Position:
    """A first guess at each coordinate's scale."""
    return namespace(position).maximum(abs(position), 1)


def integer(value: int | Count) -> Count:
    """A counter whose type never changes, so that it causes no second compilation."""
    return namespace(value).asarray(value, np.int32)
