"""The smcjax likelihood inside BlackJAX, NumPyro and a hand-written optax loop.

Each function infers the drift of a latent AR(1) behind Poisson counts, under a standard normal
prior. Its docstring says whether the answer is exact.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS

import smcjax as sj

COUNTS = np.array([1, 0, 4, np.nan, 6, 2, 0, 3])
PRIOR = dist.Normal(0.0, 1.0)


class Counts(sj.Model):
    drift: jax.Array = sj.parameter()

    def initial(self, step):
        return dist.Normal(0.4, 0.8)

    def transition(self, x, step):
        return dist.Normal(self.drift + 0.7 * x, 0.5)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x))


def log_likelihood(drift, method, key=None):
    return sj.log_likelihood(Counts(drift), COUNTS, method, key=key)


def blackjax_random_walk(key, n_draws=4000):
    """Exact. Each proposal gets a fresh key, and BlackJAX keeps the current point's estimate."""
    kernel = blackjax.mcmc.random_walk.build_additive_step()
    proposal = blackjax.mcmc.random_walk.normal(jnp.array([0.4]))

    def log_density(key):
        method = sj.Bootstrap(64)
        return lambda point: log_likelihood(point[0], method, key) + PRIOR.log_prob(point[0])

    def step(state, key):
        move_key, noise_key = jax.random.split(key)
        state, _ = kernel(move_key, state, log_density(noise_key), proposal)
        return state, state.position[0]

    keys = jax.random.split(key, n_draws + 201)
    state = blackjax.mcmc.random_walk.init(jnp.zeros(1), log_density(keys[0]))
    return jax.lax.scan(step, state, keys[1:])[1][200:]


def numpyro_nuts(key, n_draws=2000):
    """The draws are approximate, as they would be with any likelihood under one fixed key.

    Their weights, an unbiased estimate over the approximation, make weighted means exact.
    """

    def program():
        drift = numpyro.sample("drift", PRIOR)
        numpyro.factor("counts", log_likelihood(drift, sj.Laplace()))

    def log_weight(drift, key):
        return log_likelihood(drift, sj.Bootstrap(256), key) - log_likelihood(drift, sj.Laplace())

    chain_key, weight_key = jax.random.split(key)
    chain = MCMC(NUTS(program), num_warmup=200, num_samples=n_draws, progress_bar=False)
    chain.run(chain_key)
    draws = chain.get_samples()["drift"]
    log_weights = jax.jit(jax.vmap(log_weight))(draws, jax.random.split(weight_key, n_draws))
    return draws, jax.nn.softmax(log_weights)


def optax_loop(key, n_steps=400):
    """The posterior mode. With a fresh key at each step, its error vanishes as particles grow."""
    optimiser = optax.adam(0.02)

    def loss(drift, key):
        return -log_likelihood(drift, sj.Bootstrap(512), key) - PRIOR.log_prob(drift)

    def step(carry, key):
        drift, state = carry
        updates, state = optimiser.update(jax.grad(loss)(drift, key), state)
        return (optax.apply_updates(drift, updates), state), drift

    start = jnp.zeros(())
    _, path = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(key, n_steps))
    return path[n_steps // 2 :].mean()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sj.enable_cache()
    key = jax.random.key(0)
    print(f"BlackJAX, posterior mean: {blackjax_random_walk(key).mean():.3f}")
    draws, weights = numpyro_nuts(key)
    print(f"NumPyro, posterior mean: {draws.mean():.3f}, and weighted {weights @ draws:.3f}")
    print(f"optax, posterior mode: {optax_loop(key):.3f}")
