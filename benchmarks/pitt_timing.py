"""The time of one log-likelihood: as groups are added, and for the samplers of Pitt et al.

python -m benchmarks.pitt_timing {groups,samplers}
"""

import argparse
import timeit

import jax
import numpy as np

import smcjax as sj
from benchmarks import pitt


def seconds(model, y, method):
    def run():
        return sj.log_likelihood(model, y, method, key=jax.random.key(0)).block_until_ready()

    run()
    return np.median(timeit.repeat(run, number=1, repeat=7))


def groups():
    """A Poisson mixed model with two effects and 2 to 8 rows a group, by the default method."""
    rng, model = np.random.default_rng(0), sj.models.PoissonMixed([0.5, -0.3], np.diag([0.5, 0.2]))
    times = []
    for n_groups in (1000, 10_000):
        labels = np.repeat(np.arange(n_groups), rng.integers(2, 9, n_groups))
        design = np.c_[np.ones(len(labels)), rng.normal(size=len(labels))]
        slopes = rng.multivariate_normal(model.coefficients, model.covariance, n_groups)
        y = rng.poisson(np.exp((design * slopes[labels]).sum(axis=1)))
        panel = sj.Panel(y, labels, inputs={"covariates": design, "effects": design})
        times.append(seconds(model, panel, None))
        print(f"{n_groups:>6,} groups: {1000 * times[-1]:.0f} ms")
    print(f"ratio {times[1] / times[0]:.1f}")


def samplers():
    rng = np.random.default_rng(0)
    series = pitt.poisson_series(rng, np.full(500, -1.4), 0.8, 0.5)
    single = (sj.models.PoissonAR(0.8, 0.18**0.5, -1.4), series)
    for name, case, rival, ours, printed in [
        ("Table 2, plain", single, pitt.plain(10**4), pitt.mixture(10**4), (210, 230)),
        (
            "Table 3, T=20, t",
            pitt.poisson_panel(rng, 20, 0.5),
            pitt.student(1000),
            pitt.mixture(1000),
            (150, 100),
        ),
    ]:
        found = [1000 * seconds(*case, method) for method in (rival, ours)]
        print(f"{name}, then mixture: {found[0]:.1f}, {found[1]:.1f} ms; paper {printed}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["groups", "samplers"])
    {"groups": groups, "samplers": samplers}[parser.parse_args().section]()
