import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as sj
from tests.diffusion.support import NODES, Geometric, kernel
from tests.exact import Z, assert_mean

KEY = jax.random.key(0)
N = 40_000
SINE = sj.models.SineDiffusion()
EXPECTATIONS = [(0.0, 0.0, 0.35736), (0.0, np.pi, 0.48447), (np.pi, np.pi, 0.90016)]


def g(x):
    return (jnp.sin(x) ** 2 + jnp.cos(x) + 1) / 2


def g_bounds(lower, upper):
    return tuple(bound + 0.5 for bound in SINE.phi_bounds(lower, upper))


def stays_between(lower, upper, start, end, duration):
    """From the eigenfunctions of the interval, not from images as in the product."""
    k, span = np.arange(1, 200), upper - lower
    modes = np.sin(k * np.pi * (start - lower) / span) * np.sin(k * np.pi * (end - lower) / span)
    density = 2 / span * (modes * np.exp(-((k * np.pi / span) ** 2) * duration / 2)).sum()
    return density / stats.norm.pdf(end, start, np.sqrt(duration))


@pytest.mark.quick
class TestLayeredBridge:
    START, END, DURATION, WIDTH = np.array([0.3, -1.0]), np.array([1.1, -1.0]), 2.0, 0.75
    TIMES = np.array([0.0, 0.2, 0.9, 0.9, 1.0, 1.9, 2.0])

    @pytest.fixture(scope="class")
    @classmethod
    def drawn(cls):
        bridge = cls.START, cls.END, cls.DURATION, cls.TIMES
        drawn = sj.layered_bridge(*bridge, key=KEY, n_draws=N, layer_width=cls.WIDTH)
        return jax.tree.map(np.asarray, drawn)

    def test_layers_have_the_crossing_probabilities(self, drawn):
        for axis, ends in enumerate(zip(self.START, self.END, strict=True)):
            for layer in (1, 2, 3):
                reach = layer * self.WIDTH * np.sqrt(self.DURATION)
                chance = stays_between(min(ends) - reach, max(ends) + reach, *ends, self.DURATION)
                seen = (drawn.layer[:, axis] <= layer).mean()
                assert abs(seen - chance) < Z * np.sqrt(chance * (1 - chance) / N)

    def test_over_all_layers_it_is_the_plain_bridge(self, drawn):
        for axis in range(2):
            path, end = drawn.paths[:, :, axis], self.END[axis]
            for k in (1, 2, 4, 5):
                gap, left = self.TIMES[k] - self.TIMES[k - 1], self.DURATION - self.TIMES[k - 1]
                mean = path[:, k - 1] + gap / left * (end - path[:, k - 1])
                white = (path[:, k] - mean) / np.sqrt(gap * (left - gap) / left)
                assert stats.kstest(white, "norm").pvalue > 1e-4

    @pytest.mark.parametrize("layer", [1, 2, 3])
    def test_within_a_layer_it_has_the_conditional_law(self, drawn, layer):
        """At the middle time, in the component that starts and ends at -1."""
        reach = self.WIDTH * np.sqrt(self.DURATION)
        grid = np.linspace(-layer * reach, layer * reach, 801)

        def within(wall):
            chance = [stays_between(-wall, wall, 0.0, x, 1.0) if abs(x) < wall else 0 for x in grid]
            return np.array(chance) ** 2

        density = stats.norm.pdf(grid, 0, 0.5**0.5) * (
            within(layer * reach) - within((layer - 1) * reach)
        )
        cdf = (np.cumsum(density) - density / 2) / density.sum()
        points = drawn.paths[drawn.layer[:, 1] == layer, 4, 1] + 1
        assert stats.kstest(points, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-4

    def test_paths_keep_their_box_and_their_ends(self, drawn):
        assert (drawn.paths > drawn.lower[:, None]).all() and (
            drawn.paths < drawn.upper[:, None]
        ).all()
        np.testing.assert_allclose(drawn.paths[7, [0, -1]], [self.START, self.END])
        np.testing.assert_array_equal(drawn.paths[:, 2], drawn.paths[:, 3])


@pytest.mark.quick
@pytest.mark.parametrize(("start", "end", "expected"), EXPECTATIONS)
class TestPublishedExpectations:
    @pytest.mark.parametrize("c", [9 / 8, 0.7])
    def test_poisson(self, start, end, expected, c):
        drawn = sj.poisson_estimator(g, start, end, 1.0, c=c, rate=9 / 8, key=KEY, n_draws=N)
        assert_mean(drawn.values, expected, precision=0.005)
        assert_mean(drawn.n_points, 9 / 8, precision=0.01)
        assert (drawn.values.min() < 0) == (c < 1)

    def test_gpe1_with_layers(self, start, end, expected):
        options = {"estimator": "gpe1", "layered": True, "layer_width": 0.8}
        drawn = sj.generalised_poisson_estimator(
            g, g_bounds, start, end, 1.0, key=KEY, n_draws=N, **options
        )
        assert_mean(drawn.values, expected, precision=0.003)
        assert 0 < drawn.values.min() <= drawn.values.max() <= 1 + 1e-9

    def test_gpe2_with_the_shortcut(self, start, end, expected):
        assert_mean(bounded(start, end, 1.0, 9 / 8).values, expected, precision=0.003)


def bounded(start, end, duration, upper):
    bounds = jnp.zeros(()), jnp.asarray(upper)
    return sj.generalised_poisson_estimator(
        g, bounds, start, end, duration, key=KEY, n_draws=N, layered=False
    )


@pytest.mark.quick
def test_gpe2_is_unbiased_along_a_peak_of_g():
    nodes = np.pi / 3 + NODES
    survival = kernel(np.zeros_like, 1.0, nodes, np.asarray(g(nodes)))[200, 200]
    expected = survival / (nodes[1] - nodes[0]) / stats.norm.pdf(0)
    assert_mean(bounded(np.pi / 3, np.pi / 3, 1.0, 9 / 8).values, expected, precision=0.002)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("duration", "upper", "name"),
    [(1.0, 1.05, "BOUND_VIOLATED"), (1.0, np.nan, "BOUND_VIOLATED"), (1e5, 9 / 8, "CAP_REACHED")],
)
def test_failure_is_a_status(duration, upper, name):
    with pytest.warns(sj.StatusWarning, match=name):
        assert np.isnan(bounded(0.0, 0.0, duration, upper).values).all()


def test_value_and_gradient_for_an_unbounded_function():
    """For g = θ x, ∫W is Gaussian. Here g is unbounded below too."""

    def estimates(point):
        slope, end, duration = point
        return (
            sj.generalised_poisson_estimator(
                lambda x: slope * x,
                lambda a, b: (slope * a, slope * b),
                0.2,
                end,
                duration,
                key=KEY,
                n_draws=N,
            )
            .values.reshape(40, -1)
            .mean(axis=1)
        )

    def exact(point):
        slope, end, duration = point
        return jnp.exp(-slope * duration * (0.2 + end) / 2 + slope**2 * duration**3 / 24)

    point = jnp.array([0.8, -0.9, 1.3])
    slopes, values = jax.jit(jax.jacrev(lambda point: (estimates(point),) * 2, has_aux=True))(point)
    assert_mean(values, exact(point), precision=0.01)
    assert_mean(slopes, np.asarray(jax.grad(exact)(point)), precision=0.02)


def test_transition_densities_in_the_users_coordinates():
    spread = np.sqrt((1 - np.exp(-1.6)) / 2) / 2
    exact = stats.lognorm(spread, scale=2.0 ** np.exp(-0.8)).pdf(1.2)
    move = Geometric(), 2.0, 1.2, 0.8
    assert_mean(sj.transition_density(*move, key=KEY, n_draws=N).values, exact, precision=0.003)

    # Euler's recursion for this process is Gaussian too.
    shrink = 1 - 0.8 / 4
    spread = np.sqrt(0.2 * sum(shrink ** (2 * k) for k in range(4))) / 2
    euler = stats.lognorm(spread, scale=2.0**shrink**4).pdf(1.2)
    rival = sj.durham_gallant_density(*move, key=KEY, n_draws=N, n_points=3)
    assert_mean(rival.values, euler, precision=0.003)
    assert abs(euler - exact) > 0.02


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounded(0.0, 0.0, -1.0, 1.0), "duration"),
        (lambda: bounded(0.0, [0.0, 1.0], 1.0, 1.0), "shape"),
        (lambda: sj.poisson_estimator(g, 0.0, 0.0, 1.0, c=1, rate=0, key=KEY), "rate"),
        (lambda: sj.layered_bridge(0.0, 0.0, 1.0, [0.5, 0.2], key=KEY), "decreases at row 1"),
        (lambda: sj.layered_bridge(0.0, 0.0, 1.0, [1.5], key=KEY), "outside"),
        (lambda: sj.layered_bridge(0.0, 0.0, 1.0, [0.5], key=KEY, layer_width=0.1), "layer_width"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.quick
def test_the_mean_count_is_the_integral_along_the_line():
    """(25) from 0 to π is 9/8 - 3/4; two nodes give 0.44."""

    def g(x):
        return (jnp.sin(x) ** 2 + jnp.cos(x) + 1) / 2

    options = {"key": jax.random.key(0), "n_draws": 20_000}
    found = sj.generalised_poisson_estimator(g, (0.0, 9 / 8), 0.0, np.pi, 1.0, **options)
    # The slack is the headroom above the bound.
    assert_mean(found.n_points, 3 / 8, precision=0.005, slack=0.005)
    assert_mean(found.values, 0.48447, precision=0.005)
