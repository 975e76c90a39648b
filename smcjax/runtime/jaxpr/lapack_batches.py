"""Cut each batched factorisation in a traced program into pieces that jaxlib does on one thread.

The library's own avoid jaxlib's deadlock by `runtime/numerics/lapack.py`. This reaches the rest,
such as the Cholesky factor in NumPyro's `MultivariateNormal`, which is batched over the particles.
"""

import math

import jax
from jax.extend.core import JaxprEqn

from smcjax.runtime.jaxpr.traces import Program, dtype_of, opened, shape_of

# Operations for a matrix, over the cube of its size. jaxlib shares out a batch from 200,000.
_COSTS = dict.fromkeys(("cholesky", "triangular_solve", "lu"), 1) | dict.fromkeys(
    ("eig", "eigh", "svd", "qr", "geqrf", "householder_product", "schur", "hessenberg"), 20
)
_MOST_OPERATIONS = 100_000


def with_small_batches(program: Program) -> Program:
    """The very same object if it has no large batch."""
    return _changed(program, {})  # type: ignore[return-value]


def _changed(value: object, known: dict[int, object]) -> object:
    """Any parameter of an equation, with the programs in it changed."""
    if isinstance(value, tuple):
        parts = [_changed(part, known) for part in value]
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        return getattr(value, "_make", tuple)(parts)
    if not hasattr(value, "eqns"):
        return value
    if id(value) not in known:
        known[id(value)] = _changed_program(value, known)  # type: ignore[arg-type]
    return known[id(value)]


def _changed_program(program: Program, known: dict[int, object]) -> Program:
    equations = [_changed_equation(equation, known) for equation in program.eqns]
    if all(new is old for new, old in zip(equations, program.eqns, strict=True)):
        return program
    inner = opened(program).replace(eqns=equations)
    return inner if opened(program) is program else program.replace(jaxpr=inner)  # type: ignore[call-arg]


def _changed_equation(equation: JaxprEqn, known: dict[int, object]) -> JaxprEqn:
    if equation.primitive.name in _COSTS:
        return _in_pieces(equation)
    # Its batched branch is for other devices.
    if equation.params.get("branches_platforms"):
        return equation
    params = {name: _changed(value, known) for name, value in equation.params.items()}
    same = all(params[name] is value for name, value in equation.params.items())
    return equation if same else equation.replace(params=params)


def _in_pieces(equation: JaxprEqn) -> JaxprEqn:
    batch = shape_of(equation.invars[0])[:-2]
    sizes = [shape_of(atom)[len(batch) :] for atom in equation.invars]
    cost = _COSTS[equation.primitive.name] * max(map(math.prod, sizes)) * max(sizes[0])
    if (n := math.prod(batch)) <= (size := max(1, _MOST_OPERATIONS // max(cost, 1))):
        return equation

    def in_pieces(*operands: jax.Array) -> object:
        rows = [own.reshape(n, *shape) for own, shape in zip(operands, sizes, strict=True)]
        found = jax.lax.map(
            lambda row: equation.primitive.bind(*row, **equation.params), rows, batch_size=size
        )
        return jax.tree.map(lambda own: own.reshape(*batch, *own.shape[1:]), found)

    layouts = [jax.ShapeDtypeStruct(shape_of(atom), dtype_of(atom)) for atom in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(in_pieces))(*layouts).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
