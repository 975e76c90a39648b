"""Track a ship from its bearings alone, and save the picture as tracking.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import smcjax as sj

jax.config.update("jax_enable_x64", True)
sj.enable_cache()

model = sj.models.BearingsOnly()
truth = sj.simulate(model, 10, key=jax.random.key(3))
methods = {"PolarEIS, 1,000 draws": sj.PolarEIS(1000), "Bootstrap, 40,000": sj.Bootstrap(40_000)}

figure, axes = plt.subplots(1, 2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
for axis, (name, method) in zip(axes, methods.items(), strict=True):
    runs = [
        sj.filter(model, truth.observations, method, key=key, particles=True)
        for key in jax.random.split(jax.random.key(0), 8)
    ]
    spread = np.std([run.mean[-1, :2] for run in runs], axis=0)
    print(f"{name}: the last position varies between runs by {np.hypot(*spread):.5f}")

    rng = np.random.default_rng(0)
    for states, log_weights in zip(runs[0].particles, runs[0].log_weights, strict=True):
        cloud = rng.choice(np.asarray(states), 300, p=np.exp(log_weights))
        (dots,) = axis.plot(cloud[:, 0], cloud[:, 1], ".", color="0.7", markersize=2)
    for run in runs:
        (mean,) = axis.plot(run.mean[:, 0], run.mean[:, 1], color="C0", linewidth=1)
    (path,) = axis.plot(truth.states[:, 0], truth.states[:, 1], "o-", color="C3", markersize=4)
    (observer,) = axis.plot(0, 0, "k^")
    axis.set(title=name, xlabel="x")

axes[0].set_ylabel("z")
labels = ["true path", "filtered mean, 8 runs", "filtering law, first run", "observer"]
figure.legend([path, mean, dots, observer], labels, loc="outside lower center", ncols=4)
figure.savefig("tracking.png", dpi=120)
