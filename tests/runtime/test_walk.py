"""Each analysis of a traced program, through every form of call, branch and loop."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax, random

from smcjax.runtime.jaxpr.assertions import has_assertions, smcjax_assert, with_assertions
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.runtime.jaxpr.dependence import Dependence, follow
from smcjax.runtime.jaxpr.key_use import draws_by_key
from smcjax.runtime.jaxpr.rewriting import hides_slopes, true_slopes, with_safe_division

pytestmark = pytest.mark.quick
NEXT = [f"jax_{name}3" for name in ("custom_jvp", "custom_vjp", "remat")]


@pytest.fixture(autouse=True, params=["present", "next"][: 1 + (NEXT[0] in jax.config.values)])
def _implementation(request):
    """JAX has options that switch to the coming implementations of these calls."""
    names = NEXT if request.param == "next" else []
    for name in names:
        jax.config.update(name, True)
    yield
    for name in names:
        jax.config.update(name, False)


def custom_jvp(f):
    wrapped = jax.custom_jvp(f)
    wrapped.defjvp(lambda primals, tangents: (f(*primals), 0 * tangents[0]))
    return wrapped


def custom_vjp(f):
    wrapped = jax.custom_vjp(f)
    wrapped.defvjp(lambda x: (f(x), None), lambda _, cotangent: (0 * cotangent,))
    return wrapped


def in_while(f):
    def run(x):
        return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, f(x)), (0, 0.0))[1]

    return run


# Each wraps a function to one number, and leaves its value as it is.
FORMS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "custom_jvp": custom_jvp,
    "custom_vjp": custom_vjp,
    "cond": lambda f: lambda x: lax.cond(jnp.ones(()) > 0, f, lambda x: 0.0, x),
    "platform": lambda f: lambda x: lax.platform_dependent(x, cpu=f, default=lambda x: f(x)),
    "scan": lambda f: lambda x: lax.scan(lambda c, _: (c, f(x)), 0.0, length=1)[1][0],
    "while": in_while,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_degree_is_read_through_calls_and_branches(form):
    opaque = form in ("custom_vjp", "scan", "while")
    assert degree(FORMS[form](lambda x: 2 * x), 1.0) == (
        Degree.NONLINEAR if opaque else Degree.AFFINE
    )
    assert degree(FORMS[form](jnp.sin), 1.0) == Degree.NONLINEAR


@pytest.mark.parametrize("form", FORMS)
def test_rounding_is_seen_unless_a_custom_derivative_vouches_for_it(form):
    def missed(f):
        (found,) = follow(jax.make_jaxpr(FORMS[form](f))(1.0), [Dependence.of("x")])
        assert found.sources == {"x"}
        return bool(found.missed)

    assert missed(jnp.floor) == (not form.startswith("custom"))
    assert missed(jnp.sin) == (form == "while")


def test_a_dependence_that_takes_several_turns_of_a_loop_is_found():
    def shift(a, b, c, d):
        return lax.scan(lambda s, _: ((s[1], s[2], s[2]), None), (a, b, c), length=5)[0][0]

    program = jax.make_jaxpr(shift)(1.0, 1.0, 1.0, 1.0)
    assert follow(program, list(map(Dependence.of, "abcd")))[0].sources == set("abc")


@pytest.mark.parametrize(
    ("form", "most"), [("jit", 2), ("cond", 2), ("scan", 2), ("while", 3), ("checkpoint", 1)]
)
def test_draws_are_counted_inside_and_never_too_high(form, most):
    def twice(key):
        return random.normal(key) + FORMS[form](random.uniform)(key)

    assert draws_by_key(jax.make_jaxpr(twice)(random.key(0))) == {"argument": most}


@pytest.mark.parametrize("form", ["jit", "checkpoint", "cond", "platform", "scan", "while"])
def test_an_assertion_is_reported_from_inside(form):
    function = FORMS[form](lambda x: jnp.where(smcjax_assert(x > 0), 2 * x, 0.0))
    assert has_assertions(lambda: function(1.0))
    assert not has_assertions(lambda: FORMS[form](jnp.sin)(1.0))
    run = jax.jit(lambda x: with_assertions(function, x))
    assert (run(1.5), run(-1.5)) == ((3.0, True), (0.0, False))


def test_a_backward_scan_that_asserts_keeps_its_order():
    def sums(rows):
        return lax.scan(lambda s, x: (s + x * smcjax_assert(x > 0), s), 0.0, rows, reverse=True)

    (total, before), held = with_assertions(sums, jnp.array([1.0, 2.0, 4.0]))
    assert (total, before.tolist(), held) == (7, [6, 4, 0], True)


@pytest.mark.parametrize(
    "hide", [custom_jvp, custom_vjp, lambda f: lambda x: lax.stop_gradient(f(x))]
)
@pytest.mark.parametrize("form", ["jit", "checkpoint", "cond"])
def test_a_hidden_slope_is_restored(form, hide):
    function = FORMS[form](hide(lambda x: 3 * x))
    assert hides_slopes(function, 1.0)
    assert jax.jit(jax.grad(true_slopes(function)))(1.0) == 3


def test_other_derivative_rules_stay():
    def slope(a, x):
        return true_slopes(lambda x: custom_jvp(jnp.sin)(x) + lax.stop_gradient(a) * x)(x)

    assert jax.jit(jax.grad(slope, (0, 1)))(2.0, 1.0) == (0, 2)


@pytest.mark.parametrize("form", ["jit", "checkpoint", "cond"])
def test_a_division_by_zero_has_no_derivative(form):
    def inverse(x):
        return with_safe_division(lambda: FORMS[form](lambda x: 1 / x)(x))

    both = jax.jit(jax.value_and_grad(inverse))
    assert (both(0.0), both(2.0)) == ((jnp.inf, 0), (0.5, -0.25))
