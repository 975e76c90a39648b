"""Fit stochastic volatility to two years of S&P 500 returns, then sample its posterior."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from arch.data import sp500

import smcjax as sj

jax.config.update("jax_enable_x64", True)
sj.enable_cache()

returns = 100 * np.log(sp500.load()["Adj Close"]).diff().loc["2015":"2016"]
fit_key, chain_key = jax.random.split(jax.random.key(0))

fitted = sj.fit(sj.models.StochasticVolatility(0.9, 0.3, 1.0), returns, key=fit_key)
print(fitted, end="\n\n")

prior = {"phi": dist.Uniform(-1, 1), "sigma": dist.HalfNormal(1.0), "beta": dist.HalfNormal(2.0)}
posterior = sj.sample_posterior(
    fitted.model, returns, key=chain_key, prior=prior, n_samples=500, n_paths=100
)
print(posterior)

figure, axes = plt.subplot_mosaic([list(prior), ["path"] * 3], figsize=(10, 6), layout="tight")
for name in prior:
    axes[name].hist(np.ravel(posterior.samples[name]), bins=40, density=True, color="C0")
    axes[name].axvline(fitted.estimates[name], color="C1", label="maximum likelihood")
    axes[name].set(xlabel=name, yticks=[])
axes["beta"].legend()

beta = posterior.samples["beta"][:, posterior.path_draws]
volatility = beta[..., None] * np.exp(posterior.paths / 2)
low, middle, high = np.quantile(volatility, [0.05, 0.5, 0.95], axis=(0, 1))
axes["path"].plot(returns.abs(), ".", color="0.6", markersize=3, label="absolute return")
axes["path"].fill_between(returns.index, low, high, alpha=0.3, label="90% band")
axes["path"].plot(returns.index, middle, label="median volatility")
axes["path"].set_ylabel("% a day")
axes["path"].legend()
figure.savefig("volatility_posterior.png", dpi=120)
