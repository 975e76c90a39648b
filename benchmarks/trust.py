"""How often a status can be believed: every sampling method on random models, against quadrature.

Usage: python -m benchmarks.trust [--models 300] [--seed 2] [--methods Bootstrap Twisted]
"""

import argparse

import jax

from tests.trust.random_models import trial
from tests.trust.sweep import FAR, METHODS, NEAR, outcomes

jax.config.update("jax_enable_x64", True)


def row(name, found):
    far = [outcome for outcome in found if not abs(outcome.error) <= FAR]
    near = [outcome for outcome in found if outcome.near]
    missed, doubted = sum(o.missed for o in far), sum(o.status != "OK" for o in near)
    share = doubted / max(len(near), 1)
    return (
        f"| {name} | {len(found)} | {len(far)} | {missed} | {len(near)} | {doubted} ({share:.1%}) |"
    )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    options = parser.parse_args()
    trials = {number: trial(number, options.seed) for number in range(options.models)}
    print(
        f"| Method | Runs | Off by over {FAR:g} | of which OK | Within {NEAR} | of which not OK |"
    )
    print("|---|---|---|---|---|---|")
    everything = {}
    for name in options.methods:
        everything[name] = list(outcomes(trials, METHODS[name]))
        print(row(name, everything[name]), flush=True)
        jax.clear_caches()
    print(row("All", [outcome for found in everything.values() for outcome in found]))
    for name, found in everything.items():
        for number, error, _ in filter(lambda outcome: outcome.missed, found):
            model, _, _, traits = trials[number]
            form = f"{model.dynamics}, {model.emission}, {traits}"
            print(f"{name} is OK and off by {error:+.1f} on model {number}: {form}")


if __name__ == "__main__":
    main()
