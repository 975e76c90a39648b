"""Fit stochastic volatility to twenty years of S&P 500 returns, and plot the volatility."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from arch.data import sp500

import smcjax as sj

jax.config.update("jax_enable_x64", True)
sj.enable_cache()
fit_key, smooth_key = jax.random.split(jax.random.key(0))

returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
start = sj.models.StochasticVolatility(phi=0.8, sigma=0.5, beta=2.0)
fitted = sj.fit(start, returns, key=fit_key)

print(f"{len(returns)} daily returns, log-likelihood {fitted.log_likelihood:.2f}")
print(f"converged: {bool(fitted.converged)}")
for name in ("phi", "sigma", "beta"):
    print(f"{name:>6} = {getattr(fitted.model, name):.4f} ({fitted.standard_errors[name]:.4f})")

states = sj.smooth(fitted.model, returns, key=smooth_key, quantiles=(0.05, 0.5, 0.95), n_paths=0)
low, median, high = np.asarray(fitted.model.beta * np.exp(states.quantiles / 2)).T

figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
axes.plot(states.index, returns.abs(), ".", color="0.7", markersize=1.5, label="absolute return")
axes.fill_between(states.index, low, high, alpha=0.4, linewidth=0, label="90% band", zorder=2)
axes.plot(states.index, median, linewidth=0.8, label="smoothed volatility")
axes.set(title="S&P 500", ylabel="% a day", ylim=(0, 8))
axes.margins(x=0)
axes.legend(frameon=False, markerscale=5)
figure.savefig("volatility.png", dpi=110)
print("saved volatility.png")
