import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.inference.mcmc import chains
from smcjax.runtime.random.noise import N_BLOCKS, Noise, block_key
from tests import exact, reference
from tests.cases import KEY
from tests.inference.problems import (
    LONG,
    PRIOR,
    SHORT,
    Heavy,
    Noisy,
    assert_chain_mean,
    noisy_posterior,
)
from tests.tiers import quick

SAMPLE_FILE = Path(__file__).parent / "samples" / "checkpoint_v1.npz"
FEW = sj.Bootstrap(16)


class Misleading(sj.Kalman):
    """A surrogate that is wrong everywhere and NaN in part of the posterior."""

    def log_likelihood(self, model, data, key):
        found = super().log_likelihood(model, data, key)
        wrong = jnp.where(model.mean > 2.2, jnp.nan, found.log_likelihood + 0.7 * model.mean)
        return type(found)(wrong, found.status)


def sample(method=FEW, **options):
    return sj.sample_posterior(Noisy(), SHORT, method, **{"key": KEY, "prior": PRIOR} | options)


def assert_posterior(result, precision=0.04):
    for name, draws in result.samples.items():
        assert_chain_mean(draws, noisy_posterior()[name], precision=precision)
        assert_chain_mean(draws**2, noisy_posterior()[name + "²"], precision=precision)


@pytest.fixture(scope="module")
def result():
    return sample(n_samples=4000, n_paths=4000)


@pytest.mark.quick
def test_the_default_is_exact_with_few_particles(result):
    assert result.sampler == "mixture" and result.samples["sd"].shape == (4, 4000)
    assert result.method.n_particles == 16
    # The likelihood is noisy enough to lead a wrong sampler astray.
    model = Noisy(*(noisy_posterior()[name] for name in ("mean", "sd")))
    runs = exact.over_keys(lambda key: sj.log_likelihood(model, SHORT, FEW, key=key), 2000)
    assert np.var(runs) > 0.3
    assert_posterior(result, precision=0.025)


@pytest.mark.quick
def test_paths_are_exact_jointly_with_the_parameters(result):
    assert result.paths.shape == (4, 4000, len(SHORT))
    state, sd = result.paths[:, :, 4], result.samples["sd"][:, result.path_draws]
    assert_chain_mean(state, noisy_posterior()["x₄"], precision=0.025)
    assert_chain_mean(sd * state, noisy_posterior()["sd x₄"], precision=0.025)


@pytest.mark.quick
def test_summary_and_arviz(result):
    arviz = pytest.importorskip("arviz")
    data = result.to_arviz()
    assert result.ess["sd"] == pytest.approx(float(arviz.ess(data, method="mean")["sd"]), rel=0.15)
    assert result.iact["sd"] == pytest.approx(16000 / result.ess["sd"])
    assert abs(result.r_hat["sd"] - 1) < 0.02 and not result.problems
    moved = np.diff(result.samples["sd"], axis=1) != 0
    np.testing.assert_array_equal(moved, result.accepted[:, 1:])
    assert f"{np.mean(result.samples['sd']):.5g}" in str(result)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "random_walk"},
        quick({"sampler": "hamiltonian", "surrogate": Misleading()}),
        {"screen": True, "surrogate": Misleading()},
        {"sampler": "hamiltonian", "screen": True},
        {"correlation": 0.7},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_sampler_is_exact(options):
    assert_posterior(sample(n_samples=6000, **options))


def test_float32_under_jit_and_vmap(float32):
    results = jax.jit(jax.vmap(lambda key: sample(None, key=key, n_samples=1010)))(
        jax.random.split(KEY, 2)
    )
    assert results.samples["sd"].shape == (2, 4, 1010)
    assert_posterior(jax.tree.map(lambda leaf: leaf[1], results))


def test_block_keys_keep_most_of_the_noise():
    def ratio_noise(key):
        old, new = jax.random.bits(key, (2, N_BLOCKS, 2), jnp.uint32)
        method = sj.Bootstrap(32, ess_threshold=1.0)
        values = jax.vmap(
            lambda seeds: sj.log_likelihood(Heavy(0.7, 0.8), LONG, method, key=block_key(seeds))
        )(jnp.stack([old, old.at[5].set(new[5]), new]))
        return values[1:] - values[0]

    one_block, all_blocks = exact.over_keys(ratio_noise, 200).var(axis=0)
    assert 0 < one_block < all_blocks / 10


def test_keys_derived_from_a_block_key_are_independent():
    key = block_key(jax.random.bits(KEY, (N_BLOCKS, 2), jnp.uint32))
    keys = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 64)]
    draws = jax.vmap(lambda k: (jax.random.normal(k, (4000,)), Noise.from_key(k).normal((4000,))))(
        jnp.stack(keys)
    )
    np.testing.assert_allclose(np.cov(np.vstack(draws)), np.eye(10), atol=0.1)


def test_the_particle_count_is_tuned():
    tuned = sj.sample_posterior(
        Noisy(), LONG, FEW, key=KEY, prior=PRIOR, n_samples=200, tune_particles=True
    )
    best = Noisy(*(tuned.samples[name].mean() for name in ("mean", "sd")))
    assert tuned.method.n_particles > 16
    assert 0.15 < exact.estimates(best, LONG, tuned.method, 200).var() < 2


def test_a_stuck_chain_warns():
    with pytest.warns(RuntimeWarning) as caught:
        sj.sample_posterior(Noisy(), 6 * LONG, FEW, key=KEY, prior=PRIOR, n_samples=400)
    assert any("is stuck" in str(warning.message) for warning in caught)


class Fragile(Noisy):
    def observation(self, x, step):
        return dist.Normal(x + jnp.where(self.mean > 2, jnp.nan, 0), 1.0)


def test_failed_estimates_are_reported():
    with pytest.warns(RuntimeWarning, match="was NaN"):
        sj.sample_posterior(Fragile(), SHORT, FEW, key=KEY, prior=PRIOR)
    with pytest.raises(ValueError, match="no finite log-likelihood"):
        sj.sample_posterior(Fragile(50.0), SHORT, FEW, key=KEY, prior=PRIOR, n_warmup=25)


class OneEyed(sj.Kalman):
    def log_likelihood(self, model, data, key):
        found = super().log_likelihood(model, data, key)
        return type(found)(
            found.log_likelihood, sj.Status.when(model.mean > 2, sj.Status.Code.SEVERAL_MODES)
        )


@pytest.mark.shapes
def test_draws_from_one_of_several_modes_are_reported():
    with pytest.warns(RuntimeWarning, match="several modes"):
        result = sample(OneEyed())
    expected = (result.accepted & (result.samples["mean"] > 2)).sum(axis=1)
    np.testing.assert_array_equal(result.n_multimodal, expected)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("stop_at", [3, 13, 22])
def test_an_interrupted_run_resumes_to_the_same_draws(stop_at, tmp_path, monkeypatch):
    def run(n_samples, **options):
        options |= {"n_samples": n_samples, "tune_particles": True}
        return sj.sample_posterior(Noisy(), LONG, FEW, key=KEY, prior=PRIOR, **options)

    whole, advance, batches = run(110), chains.Schedule._advance, []

    def interrupted(self, progress, learn):
        batches.append(progress.n_done)
        if len(batches) == stop_at + 1:
            raise KeyboardInterrupt
        return advance(self, progress, learn)

    monkeypatch.setattr(chains.Schedule, "_advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(60, checkpoint=tmp_path / "run.npz")
    resumed = run(110, checkpoint=tmp_path / "run.npz")
    assert batches == [*range(stop_at + 1), *range(stop_at, 25)]
    np.testing.assert_array_equal(resumed.samples["sd"], whole.samples["sd"])
    assert resumed.method == whole.method


def from_file(path, **changes):
    return sample(**{"n_samples": 50, "n_warmup": 100, "checkpoint": path} | changes)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_a_released_file_is_read_and_checked(tmp_path, version):
    path = shutil.copy(SAMPLE_FILE.with_name(f"checkpoint_v{version}.npz"), tmp_path)
    with np.load(path, allow_pickle=False) as stored:
        positions = stored["arrays/draws/position"]
    longer = from_file(path, n_samples=75)
    np.testing.assert_allclose(longer.samples["sd"][:, :50], np.exp(positions[..., 1]))
    assert longer.samples["sd"].shape == (4, 75)
    other_prior = PRIOR | {"mean": dist.Normal(0.0, 3.0)}
    for change in ({"key": jax.random.key(1)}, {"prior": other_prior}, {"n_chains": 2}):
        with pytest.raises(ValueError, match="made for another"):
            from_file(path, **change)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_pound_dollar():
    model, y, *_ = reference.pound_dollar()
    prior = {
        "phi": dist.Uniform(-0.999, 0.999),
        "sigma": dist.HalfNormal(5.0),
        "beta": dist.HalfNormal(2.0),
    }
    found = sj.sample_posterior(model, y, key=KEY, prior=prior, n_samples=500, n_warmup=300).samples
    for name, mean in {"phi": 0.973, "sigma": 0.182, "beta": 0.662}.items():
        assert_chain_mean(found[name], mean, precision=0.12, slack=5e-4)
    np.testing.assert_allclose(
        [found["phi"].std(), found["sigma"].std()], [0.014, 0.039], rtol=0.15
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "error", "match"),
    [
        ({"method": sj.Laplace()}, ValueError, "allow_biased"),
        ({"prior": {"sd": PRIOR["sd"]}}, ValueError, r"no distribution for \['mean'\]"),
        ({"prior": None}, ValueError, "no distribution"),
        ({"key": None}, TypeError, "needs a key"),
        ({"sampler": "gibbs"}, ValueError, "`sampler`"),
        ({"correlation": 1.0}, ValueError, "`correlation`"),
        ({"n_paths": 11, "n_samples": 10}, ValueError, "`n_paths`"),
        ({"n_chains": 0}, ValueError, "`n_chains`"),
        ({"surrogate": "Laplace"}, TypeError, "`surrogate`"),
        ({"checkpoint": "no/such/folder/run.npz"}, OSError, "no/such/folder"),
    ],
)
def test_bad_input(change, error, match):
    with pytest.raises(error, match=match):
        sample(**change)
