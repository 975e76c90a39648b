"""The table of awkward and bad input, through every method and verb, in both precisions.

A cell is one method, verb and precision. It sees all the rows in one `vmap` under `jit`, so each
row also shows that a failure spoils no other run. `log_likelihood` goes through `grad` too.

A cell takes seconds to compile. So CI takes a share of them, in which every method and every verb
appears, and `pytest --exhaustive` takes all.
"""

import itertools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased
from tests.inference.problems import assert_chain_mean, maximum
from tests.methods import METHODS, Readings
from tests.pitfalls.table import SHARED, Row, mean_ranks, rows_for, truth

N_KEYS = 24
GAPS = "gaps at both ends"
PRECISIONS = ("float64", "float32")


class Outcome(NamedTuple):
    """What a verb gave, as far as it gives these things. `means` are of the states."""

    log_likelihood: Any = None
    status: Any = None
    means: Any = None
    gradient: Any = None
    ranks: Any = None


def log_likelihood(entry, parameters, y, **call):
    def value(parameters):
        return sj.log_likelihood(entry.model(*parameters), y, entry.method, **call)

    if "grad" in entry.lacks:
        with pytest.raises(TypeError, match="RandomWeight"):
            jax.grad(value)(parameters)
        return Outcome(value(parameters))
    found, gradient = jax.value_and_grad(value)(parameters)
    return Outcome(found, gradient=gradient)


def summarised(verb, **options):
    def run(entry, parameters, y, **call):
        model = entry.model(*parameters)
        result = verb(model, y, entry.method, **call, **options)
        return Outcome(result.log_likelihood, result.status, entry.standardise(model, result.mean))

    return run


def update(entry, parameters, y, key, inputs):
    model = entry.model(*parameters)

    def piece(state, rows):
        state, result = sj.update(state, rows[0], inputs=rows[1])
        return state, result.mean

    state = sj.start(model, entry.method, key=key, inputs=inputs[0])
    state, means = jax.lax.scan(piece, state, (y.reshape(2, -1), inputs.reshape(2, -1)))
    return Outcome(state.log_likelihood, state.status, entry.standardise(model, means).ravel())


def pit(entry, parameters, y, **call):
    return Outcome(ranks=sj.pit(entry.model(*parameters), y, entry.method, **call))


def replicate(entry, parameters, y, **call):
    runs = sj.replicate(entry.model(*parameters), y, entry.method, n_runs=2, **call)
    return jax.tree.map(lambda leaf: leaf[1], Outcome(runs.log_likelihood, runs.status))


VERBS = {
    "log_likelihood": log_likelihood,
    "filter": summarised(sj.filter),
    "smooth": summarised(sj.smooth, n_paths=0),
    "update": update,
    "forecast": summarised(sj.forecast, horizon=1, future_inputs=[1.0], n_draws=256, quantiles=()),
    "pit": pit,
    "replicate": replicate,
}


def exact_means(verb, answer, phi):
    if verb == "forecast":
        return phi * answer.filtered_mean[-1:]
    return answer.smoothed_mean if verb == "smooth" else answer.filtered_mean


def cell(name, *rest, usual):
    marks = [] if usual else [pytest.mark.exhaustive]
    marks += [pytest.mark.optimised] * METHODS[name].heavy
    marks += [pytest.mark.quick] * ((name, *rest) in QUICK)
    return pytest.param(name, *rest, marks=marks)


# Beside each method's gradient in float64 and filter in float32, CI takes these.
ALSO_USUAL = {
    ("Bootstrap", "smooth", "float32"),
    ("Auxiliary", "replicate", "float64"),
    ("Grid", "forecast", "float32"),
    ("Laplace", "pit", "float64"),
    ("Twisted", "smooth", "float64"),
    ("PolarEIS", "filter", "float64"),
    ("ImportanceFilter", "update", "float64"),
    ("StudentImportance", "smooth", "float32"),
    ("Kalman", "update", "float32"),
    ("ExtendedKalman", "forecast", "float64"),
    ("Guided", "pit", "float32"),
    ("ExactPropagation", "filter", "float32"),
}
# It leaves out these and the heavy methods. They are slow, and have such tests of their own.
NOT_USUAL = {
    "log_likelihood": {"IAPF", "EIS", "ImportanceFilter", "GaussianImportance", "RandomWeight"},
    "filter": {"default", "IAPF", "BatchTwisted", "ImportanceFilter"},
}
QUICK = {
    ("Bootstrap", "log_likelihood", "float64"),
    ("Bootstrap", "filter", "float32"),
    ("Kalman", "update", "float32"),
    ("LaplaceGuided", "filter", "float32"),
    ("PolarEIS", "filter", "float64"),
    ("Kalman", 1, "float64"),
}


def cells():
    for name, verb, precision in itertools.product(METHODS, VERBS, PRECISIONS):
        entry = METHODS[name]
        main = (verb, precision) in (("log_likelihood", "float64"), ("filter", "float32"))
        main &= name not in NOT_USUAL.get(verb, ()) and not entry.heavy
        listed = (name, verb, precision) in ALSO_USUAL or verb in entry.lacks
        yield cell(name, verb, precision, usual=listed or (main and not entry.variant))


@pytest.fixture
def rounding(precision):
    with jax.enable_x64(precision == "float64"):
        yield 1e-6 if precision == "float64" else 0.01


def run_table(entry, verb):
    """Each row's outcomes, along an axis of keys."""
    parameters, y, inputs = (
        np.array([getattr(row, field) for row in rows_for(entry).values()], float)
        for field in ("parameters", "y", "inputs")
    )

    def run(parameters, y, inputs, key):
        return VERBS[verb](entry, parameters, y, inputs=inputs, key=key)

    @jax.jit
    def over_keys(*columns):
        over_rows = jax.vmap(run, (0, 0, 0, None))
        return jax.lax.map(lambda key: over_rows(*columns, key), jax.random.split(KEY, N_KEYS))

    found = jax.device_get(over_keys(parameters, entry.unit * y, inputs))
    return [jax.tree.map(lambda leaf, k=k: leaf[:, k], found) for k in range(len(y))]


def expected_status(name, row):
    # Without a mode, Laplace cannot tell why there is none.
    if name == "Laplace" and row.status in ("IMPOSSIBLE", "NOT_A_NUMBER"):
        return "NO_MODE", -1
    return row.status, row.step


def check_log_likelihood(name, row, values, rounding):
    entry, status = METHODS[name], expected_status(name, row)[0]
    if status == "OK":
        expected = truth(entry.model, row.y, row.parameters).log_likelihood
        expected -= np.log(entry.unit) * np.isfinite(row.y).sum()
        assert_unbiased(values, expected, precision=0.08, slack=entry.bias + rounding)
    elif status in ("INVALID_PARAMETER", "IMPOSSIBLE"):
        assert np.all(np.asarray(values) == -np.inf)
    else:
        assert np.isnan(values).all()


def check_gradient(entry, row, gradients, rounding):
    def value(parameters):
        return truth(entry.model, row.y, tuple(parameters)).log_likelihood

    offsets = 1e-5 * np.eye(3)
    score = [(value(row.parameters + h) - value(row.parameters - h)) / 2e-5 for h in offsets]
    assert_mean(gradients, score, precision=0.2, slack=2 * entry.bias + rounding + 1e-4)


def check_ranks(entry, row, ranks):
    if row.status != "OK":
        assert np.isnan(ranks).all()
        return
    expected = mean_ranks(entry.model, row.y, row.parameters)
    seen = ~np.isnan(expected)
    assert np.array_equal(np.isnan(ranks), np.broadcast_to(~seen, ranks.shape))
    if seen.any():
        assert_mean(ranks[:, seen], expected[seen], precision=0.04, slack=entry.bias + 0.01)


def check_row(name, verb, label, found, rounding):
    entry = METHODS[name]
    row, status = rows_for(entry)[label], expected_status(name, rows_for(entry)[label])
    if found.log_likelihood is not None:
        check_log_likelihood(name, row, found.log_likelihood, rounding)
    if found.status is not None:
        assert set(zip(found.status.name, found.status.step.tolist(), strict=True)) == {status}
    if found.gradient is not None and row.status in ("OK", "INVALID_PARAMETER"):
        assert np.isfinite(found.gradient).all()
    if found.gradient is not None and label == GAPS:
        check_gradient(entry, row, found.gradient, rounding)
    if found.ranks is not None:
        check_ranks(entry, row, found.ranks)
    if found.means is not None and row.status == "OK":
        expected = exact_means(verb, truth(entry.model, row.y, row.parameters), row.parameters[0])
        assert_mean(found.means, expected, precision=0.08, slack=4 * entry.bias + 0.01)
    if found.means is not None and row.status.startswith("INVALID") and verb != "update":
        assert np.isnan(found.means).all()
    if verb == "filter" and status[0] == "IMPOSSIBLE":
        assert np.isfinite(found.means).all()


@pytest.mark.parametrize(("name", "verb", "precision"), list(cells()))
def test_under_jit_vmap_and_grad(name, verb, precision, rounding, subtests):
    entry = METHODS[name]
    if verb in entry.lacks:
        with pytest.raises(TypeError, match=f"{name} .* Use .*Bootstrap"):
            run_table(entry, verb)
        return
    for label, found in zip(rows_for(entry), run_table(entry, verb), strict=True):
        with subtests.test(label):
            floats = [leaf for leaf in jax.tree.leaves(found) if leaf.dtype.kind == "f"]
            assert {leaf.dtype.name for leaf in floats} == {precision}
            check_row(name, verb, label, found, rounding)


def ending_at_the_fault(row, length):
    rows = slice(max(row.step + 1 - length, 0), max(row.step + 1, length))
    step = min(row.step, length - 1)
    return row._replace(y=row.y[rows], inputs=row.inputs[rows], step=step)


@pytest.mark.parametrize(
    ("name", "length", "precision"),
    [
        cell(name, length, precision, usual=(length, precision) == (1, PRECISIONS[k % 2]))
        for (k, name), length, precision in itertools.product(
            enumerate(METHODS), (1, 2), PRECISIONS
        )
    ],
)
def test_eagerly_on_one_or_two_rows(name, length, precision, rounding, subtests):
    entry = METHODS[name]
    for label, whole in rows_for(entry).items():
        row = ending_at_the_fault(whole, length)

        def call(key, row=row):
            y, inputs = entry.unit * np.array(row.y), np.array(row.inputs, float)
            model = entry.model(*row.parameters)
            return sj.log_likelihood(model, y, entry.method, key=key, inputs=inputs)

        with subtests.test(label):
            if row.status == "OK":
                values = [call(key) for key in jax.random.split(KEY, N_KEYS)]
            elif row.status.startswith("INVALID"):
                with pytest.raises(ValueError, match=f"row {row.step}|Parameter `"):
                    call(KEY)
                continue
            else:
                with pytest.warns(sj.StatusWarning, match=expected_status(name, row)[0]):
                    values = [call(KEY)]
            check_log_likelihood(name, row, values, rounding)


def inference_cells(usual_name):
    for name, precision in itertools.product(METHODS, PRECISIONS):
        usual = (name, precision) == (usual_name, "float32")
        marks = [] if usual else [pytest.mark.exhaustive, pytest.mark.optimised]
        yield pytest.param(name, precision, marks=marks)


def infer(verb, entry, **options):
    """Only the level is free, so that quadrature gives the answer. The data have a gap."""
    row = Row((1, 0, np.nan, 2, 3, 1))
    model, y = entry.model(*row.parameters), entry.unit * np.array(row.y)
    fixed = ["phi_" if isinstance(model, sj.Diffusion) else "phi", "sigma"]
    result = verb(model, y, entry.method, key=KEY, inputs=row.inputs, fixed=fixed, **options)
    return result, lambda level: truth(entry.model, row.y, (0.7, 0.5, level)).log_likelihood


@pytest.mark.parametrize(("name", "precision"), list(inference_cells("Grid")))
def test_fit(name, precision, rounding):
    entry = METHODS[name]
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        result, exact = infer(sj.fit, entry, max_steps=90)
    (level,), (error,), _ = maximum(exact, [0.4])
    allowed = 4 * result.monte_carlo_errors["level"] + (0.05 + 4 * entry.bias) * error
    assert abs(result.model.level - level) < allowed
    assert result.standard_errors["level"] == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize(("name", "precision"), list(inference_cells("Kalman")))
def test_sample_posterior(name, precision, rounding):
    entry, prior = METHODS[name], {"level": dist.Normal(0.5, 1.0)}
    options = {"n_samples": 500, "n_chains": 2, "n_warmup": 200, "allow_biased": True}
    result, exact = infer(sj.sample_posterior, entry, prior=prior, **options)
    levels = np.linspace(-3, 4, 71)
    weights = np.exp([exact(level) - (level - 0.5) ** 2 / 2 for level in levels])
    mean = np.average(levels, weights=weights)
    assert_chain_mean(result.samples["level"], mean, precision=0.12, slack=entry.bias)


@pytest.mark.parametrize("verb", ["fit", "sample_posterior"])
def test_inference_under_vmap_keeps_failures_to_their_own_rows(verb):
    prior = {"level": dist.Normal(0.5, 1.0)}

    def level(parameters, y, inputs):
        call = Readings(*parameters), y, sj.Kalman()
        options = {"inputs": inputs, "fixed": ["phi", "sigma"], "prior": prior, "key": KEY}
        if verb == "fit":
            result = sj.fit(*call, **options)
            return jnp.where(result.converged, result.model.level, jnp.nan)
        draws = sj.sample_posterior(*call, **options, n_chains=1, n_samples=100, n_warmup=100)
        return draws.samples["level"].mean()

    columns = [np.array([row[k] for row in SHARED.values()], float) for k in (1, 0, 2)]
    found = dict(zip(SHARED, jax.jit(jax.vmap(level))(*columns), strict=True))
    assert {label for label in found if np.isfinite(found[label])} == {
        label for label, row in SHARED.items() if row.status == "OK"
    }
