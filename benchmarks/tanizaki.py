"""Tanizaki (1999), Tables 1 to 6, beside his figures.

    python -m benchmarks.tanizaki 1 2 3 4 5 6 [--replications 1000] [--seed 0] [--pooled]

Each cell is the root mean squared error of the filtered mean, averaged over time, with his figure
in brackets. --pooled takes the root after that average. The replications run under vmap, in
float32, on the same data for every method.
"""

import argparse
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import smcjax as sj
from benchmarks import tanizaki_published as published
from smcjax import models
from smcjax.gaussian.square_root import Belief
from smcjax.importance.antithetic.draws import Scheme
from smcjax.runtime.random.noise import Noise

SCHEMES = {15: None, 16: None, 18: "within", 19: "within", 20: "across"}
KINDS = [
    models.TanizakiLinear,
    models.TanizakiARCH,
    models.TanizakiVolatility,
    models.TanizakiLogVolatility,
    models.TanizakiGrowth,
]
LENGTHS, BATCH = (25, 50), 50


class Table(NamedTuple):
    title: str
    models: list
    schemes: tuple
    inflations: tuple
    figures: str


class Chosen(sj.Model):
    """One of the models of Tables 1 to 4, picked at run time so that all share each compilation."""

    kind: jax.Array
    delta: jax.Array

    def ask(self, question):
        candidates = [
            kind() if kind is models.TanizakiGrowth else kind(self.delta) for kind in KINDS
        ]
        return jax.lax.switch(self.kind, [lambda m=m: question(m) for m in candidates])

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        loc, scale = self.ask(lambda m: (m.transition(x, step).loc, m.transition(x, step).scale))
        return dist.Normal(loc, scale)

    def observation(self, x, step):
        return ChosenLaw(lambda question: self.ask(lambda m: question(m.observation(x, step))))


class ChosenLaw:
    def __init__(self, ask):
        self.ask = ask

    @property
    def mean(self):
        return self.ask(lambda law: law.mean)

    @property
    def variance(self):
        return self.ask(lambda law: law.variance)

    def sample(self, key):
        return self.ask(lambda law: law.sample(key))

    def log_prob(self, value):
        return self.ask(lambda law: law.log_prob(value))


def tables(number):
    def each(model, *deltas):
        return [
            Chosen(jnp.int32(KINDS.index(model)), jnp.float32(delta))
            for delta in deltas or (0.5, 0.9)
        ]

    normal = (16, 19, 20)
    if number == 1:
        linear = each(models.TanizakiLinear, 0.5, 0.9, 1.0)
        yield Table("1, linear", linear, normal, (1, 2, 4, 9), published.LINEAR)
    if number == 2:
        yield Table("2, ARCH", each(models.TanizakiARCH), normal, (2, 4, 9, 16, 25), published.ARCH)
    if number == 3:
        plain, logged = each(models.TanizakiVolatility), each(models.TanizakiLogVolatility)
        yield Table("3, volatility (23)", plain, (16, 19), (1, 2, 4), published.VOLATILITY)
        yield Table("3, volatility (24)", logged, normal, (1, 2, 4), published.LOG_VOLATILITY)
    if number == 4:
        yield Table(
            "4, growth", each(models.TanizakiGrowth, 0), normal, (9, 16, 25), published.GROWTH
        )
    if number == 5:
        yield Table("5, logistic", [models.TanizakiLogistic()], (15, 18), (1,), published.LOGISTIC)


def methods(table):
    yield "EKF", sj.ExtendedKalman()
    for scheme, n, c in itertools.product(table.schemes, (20, 50, 100), table.inflations):
        importance = (0.0, 1.0) if scheme in (15, 18) else "kalman"
        options = {"inflation": jnp.float32(c), "antithetic": SCHEMES[scheme], "lattice": False}
        label = f"ISF ({scheme}) n={n}" + (f" c={c}" if importance == "kalman" else "")
        yield label, sj.ImportanceFilter(n, importance=importance, **options)
    for n in (20, 50, 100, 500):
        yield f"RSF n={n}", sj.Bootstrap(n, ess_threshold=1, resampling="multinomial")


@eqx.filter_jit
def simulate(model, keys):
    """States 1 to 50, and data that start with a blank row for α₀ if the model has one."""
    blank = 0 if isinstance(model, models.TanizakiLogistic) else 1
    found = jax.vmap(lambda key: sj.simulate(model, LENGTHS[-1] + blank, key=key))(keys)
    return found.states[:, blank:], found.observations.at[:, :blank].set(jnp.nan)


@eqx.filter_jit
def filtered_means(model, method, series, keys):
    def one(inputs):
        return sj.filter(model, inputs[0], method, key=inputs[1]).mean[-LENGTHS[-1] :]

    return jax.lax.map(one, (series, keys), batch_size=BATCH)


def errors(model, method, states, series, keys, pooled):
    """The RMSE for each length, and its relative standard error."""
    means = filtered_means(model, method, series, keys)
    squares = np.asarray(means - states, dtype=float) ** 2
    if pooled:
        each = np.array([squares[:, :length].mean(axis=1) for length in LENGTHS])
        mean = each.mean(axis=1)
        return np.sqrt(mean), each.std(axis=1) / (2 * mean * np.sqrt(len(squares)))
    by_step = np.sqrt(squares.mean(axis=0))
    influence = squares / (2 * by_step)
    values = np.array([by_step[:length].mean() for length in LENGTHS])
    noise = np.array([influence[:, :length].mean(axis=1).std() for length in LENGTHS])
    return values, noise / np.sqrt(len(squares)) / values


def reproduce(table, n_replications, seed, pooled):
    data_keys, run_keys = jax.random.split(jax.random.key(seed), (2, n_replications))
    data = [simulate(model, data_keys) for model in table.models]
    deltas = [f"δ={float(m.delta):.1f}" if len(table.models) > 1 else "" for m in table.models]
    columns = [f"T={length} {delta}" for length in LENGTHS for delta in deltas]
    figures = np.array(table.figures.split(), float).reshape(-1, len(columns))
    print(f"\nTable {table.title}\n{'':22}" + "".join(f"{column:>19}" for column in columns))
    gaps, noises = {}, []
    for (label, method), his in zip(methods(table), figures, strict=True):
        found = [
            errors(m, method, *d, run_keys, pooled) for m, d in zip(table.models, data, strict=True)
        ]
        ours, noise = np.array(found).transpose(1, 2, 0).reshape(2, -1)
        gaps[label] = ours / his - 1
        noises.append(noise)
        cells = (f"{a:.4f} [{b:.4f}]" for a, b in zip(ours, his, strict=True))
        print(f"{label:22}" + "".join(f"{cell:>19}" for cell in cells), flush=True)
    for k, column in enumerate(columns):
        gap = np.array([row[k] for row in gaps.values()])
        worst = np.argmax(np.abs(gap))
        print(
            f"{column}: mean gap {gap.mean():+.1%}, largest {gap[worst]:+.1%} "
            f"({list(gaps)[worst]}); of {len(gap)} cells "
            f"{(~(abs(gap) <= 0.02)).sum()} are over 2% and "
            f"{(~(abs(gap) <= 0.1)).sum()} over 10%; median s.e. {np.median(noises, axis=0)[k]:.1%}"
        )


def correlations(seed, n=100_000):
    @eqx.filter_jit
    def correlation(scheme, mean, scale):
        parts = Belief(jnp.zeros(1), jnp.eye(1)), Belief(mean[None], scale * jnp.eye(1))
        noise = Noise.from_key(jax.random.key(seed))
        points = Scheme(n, SCHEMES[scheme], False).from_two_normals(*parts, noise)[0]
        return jnp.corrcoef(points.reshape(2, -1))[0, 1]

    print("\nTable 6, correlation within a pair, for σ = 1, 1.5, 2, 2.5, 3, 4, 5")
    figures, worst = np.array(published.CORRELATIONS.split(), float).reshape(-1, 7), 0.0
    rows = itertools.product((19, 20), jnp.array([0, 0.5, 1.5, 3, 5]))
    for (scheme, mean), his in zip(rows, figures, strict=True):
        ours = np.array(
            [correlation(scheme, mean, s) for s in jnp.array([1, 1.5, 2, 2.5, 3, 4, 5])]
        )
        worst = max(worst, np.abs(ours - his).max())
        cells = (f"{a:+.3f} [{b:+.3f}]" for a, b in zip(ours, his, strict=True))
        print(f"({scheme}) μ={mean:.1f}", *cells)
    print(f"largest gap {worst:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", type=int, nargs="+", choices=range(1, 7))
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--pooled", action="store_true")
    options = parser.parse_args()
    for number in options.tables:
        for table in tables(number):
            reproduce(table, options.replications, options.seed, options.pooled)
        if number == 6:
            correlations(options.seed)
