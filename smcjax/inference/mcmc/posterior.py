"""What `sample_posterior` returns, with its diagnostics."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from smcjax.core.method import Method
from smcjax.core.status import Code, Status, is_collapse
from smcjax.core.trees import is_traced
from smcjax.inference.mcmc import convergence
from smcjax.inference.tables import entries, format_table, named_arrays
from smcjax.verbs.labels import EntryNames

_MAX_R_HAT, _MIN_ACCEPTANCE = 1.01, 0.02
# For each chain, up to four.
_MIN_ESS = 100
_OFTEN = 0.25
_LONG_STAY, _LONG_SHARE = 100, 0.2


class PosteriorResult(eqx.Module):
    """Equally weighted draws from a posterior, without the warm-up.

    `sample_posterior` returns it. Print it for a table of summaries and diagnostics. Each
    diagnostic, such as `r_hat`, is a dict by parameter name.

    Attributes:
        samples: a dict of the draws of each free parameter, each shaped (chain, draw, ...).
        log_likelihood: the estimate that the chain held at each draw, (chain, draw).
        accepted: whether each draw is a newly accepted proposal, (chain, draw).
        n_failed: the number of proposals that were refused because their estimate was NaN,
            (chain,).
        n_multimodal: the number of accepted proposals with the status `SEVERAL_MODES`, (chain,).
        n_collapsed: the number of proposals whose weights collapsed, (chain,). The chain is exact
            all the same, but may mix badly.
        status: the gravest caution that the likelihood gave after warm-up, or OK.
        log_likelihood_variance: the variance of the estimate, a scalar that is measured during
            warm-up. With correlated moves, it is the part that does not cancel in the acceptance
            ratio.
        paths: draws of the states, (chain, path, time, ...), or None if `n_paths` was 0.
        path_draws: the number of the draw that each path belongs to, (path,), or None.
        method: the `Method` of the likelihood, with the particle count that was used.
        sampler: the name of the sampler that was used.
    """

    samples: dict[str, PyTree]
    log_likelihood: Float[Array, "chain draw"]
    accepted: Bool[Array, "chain draw"]
    n_failed: Int[Array, " chain"]
    n_multimodal: Int[Array, " chain"]
    log_likelihood_variance: Float[Array, ""]
    paths: PyTree
    path_draws: Int[Array, " path"] | None
    method: Method
    sampler: str = eqx.field(static=True)
    n_collapsed: Int[Array, " chain"] = eqx.field(default_factory=lambda: jnp.zeros(1, int))
    status: Status = eqx.field(default_factory=Status.success)
    _entry_names: EntryNames = eqx.field(static=True, default=())

    @property
    def acceptance_rate(self) -> Float[Array, " chain"]:
        """The share of its proposals that each chain accepted after warm-up, (chain,)."""
        return self.accepted.mean(axis=-1)

    @property
    def r_hat(self) -> dict[str, PyTree]:
        """Split R-hat on ranks, or folded ranks if larger; NaN for an entry that never varies."""
        return self._diagnose(convergence.r_hat)

    @property
    def ess(self) -> dict[str, PyTree]:
        """The effective sample size of each mean, over all chains."""
        return self._diagnose(convergence.mean_ess)

    @property
    def ess_bulk(self) -> dict[str, PyTree]:
        """The effective sample size of the ranks, which speaks for the centre of the posterior."""
        return self._diagnose(convergence.bulk_ess)

    @property
    def ess_tail(self) -> dict[str, PyTree]:
        """The effective sample size of the 5% or the 95% quantile, whichever is less."""
        return self._diagnose(convergence.tail_ess)

    @property
    def iact(self) -> dict[str, PyTree]:
        """The integrated autocorrelation time, which is the draws for each effective one."""
        return jax.tree.map(lambda ess: self.accepted.size / ess, self.ess)

    @property
    def problems(self) -> list[str]:
        """Reasons to distrust the draws, each with its cure."""
        found, n_draws = [], self.accepted.shape[1]
        for chain, accepted in enumerate(np.asarray(self.accepted)):
            stay = np.diff(np.flatnonzero(np.r_[True, accepted, True])).max() - 1
            if accepted.mean() < _MIN_ACCEPTANCE or stay > max(_LONG_STAY, _LONG_SHARE * n_draws):
                found.append(
                    f"Chain {chain} is stuck: it accepted {accepted.mean():.1%} of its proposals "
                    f"and once refused {stay} in a row. The log-likelihood's variance is "
                    f"{self.log_likelihood_variance:.2g}; if that is over 2 use more particles, "
                    "and otherwise a longer warm-up."
                )
                break
        r_hats = entries(self.r_hat, self._entry_names)
        if apart := [name for name, value in r_hats.items() if value > _MAX_R_HAT]:
            found.append(f"R-hat is over {_MAX_R_HAT} for {apart}. Warm up and sample for longer.")
        least = _MIN_ESS * min(len(self.accepted), 4)
        sizes = entries(jax.tree.map(np.fmin, self.ess_bulk, self.ess_tail), self._entry_names)
        if few := [name for name, size in sizes.items() if size < least]:
            found.append(
                f"The bulk or tail ESS is under {least} for {few}, so their quantiles are rough "
                "and R-hat is unsure. Sample for longer."
            )
        code, method = int(self.status.code), self.method._label
        if is_collapse(code):
            if found and (share := self.n_collapsed.sum() / self.accepted.size) > _OFTEN:
                cause = f"{share:.0%} of the runs of {method} gave {self.status.message}"
                found.insert(0, f"The likely cause of poor mixing is that {cause}")
        elif code != Code.OK:
            found.insert(0, f"The likelihood of {method} gave {self.status.message}")
        if n_failed := int(self.n_failed.sum()):
            found.append(
                f"{n_failed} proposals were refused because their log-likelihood was NaN. If such "
                "values are plausible, the draws miss them: correct the model or change the method."
            )
        if n_multimodal := int(self.n_multimodal.sum()):
            found.append(
                f"At {n_multimodal} draws the states had several modes, of which "
                f"{self.method._label} follows one. Use a method that follows them all; "
                "smcjax.filter at such a draw names those that serve this model."
            )
        return found

    def summary(self) -> str:
        """Return a table of each parameter's summaries and diagnostics, and any `problems`."""
        columns = {
            "mean": self._over_draws(lambda draws: draws.mean(axis=(0, 1))),
            "sd": self._over_draws(lambda draws: draws.std(axis=(0, 1))),
            "5%": self._over_draws(lambda draws: np.quantile(draws, 0.05, axis=(0, 1))),
            "95%": self._over_draws(lambda draws: np.quantile(draws, 0.95, axis=(0, 1))),
            "bulk ESS": self.ess_bulk,
            "tail ESS": self.ess_tail,
            "IACT": self.iact,
            "R-hat": self.r_hat,
        }
        n_chains, n_draws = self.accepted.shape
        head = f"{n_chains} chains of {n_draws} draws: {self.sampler} sampler, {self.method._label}"
        foot = (
            f"acceptance rate {self.acceptance_rate.mean():.2f}, "
            f"variance of the log-likelihood {self.log_likelihood_variance:.2g}"
        )
        return "\n".join([head, format_table(columns, self._entry_names), foot, *self.problems])

    def to_arviz(self) -> Any:
        """The draws as ArviZ inference data. It needs the `arviz` extra.

        A parameter with the name of one of ArviZ's axes gains an underscore: `chain_`, `draw_`.
        """
        import arviz

        arrays = named_arrays(self.samples)
        axes = {f"{name}_dim_{k}" for name, own in arrays.items() for k in range(own.ndim - 2)}

        def label(name: str) -> str:
            if name not in {"chain", "draw", *axes}:
                return name
            return next(own for k in itertools.count(1) if (own := name + "_" * k) not in arrays)

        stats = {"accepted": self.accepted, "log_likelihood_estimate": self.log_likelihood}
        posterior = {label(name): own for name, own in arrays.items()}
        groups: Any = {"posterior": posterior, "sample_stats": named_arrays(stats)}
        named = {label(name): own for name, own in self._entry_names if name in self.samples}
        labels: dict[str, Any] = {
            "dims": {name: [f"{name}_dim_0"] for name in named},
            "coords": {f"{name}_dim_0": list(own) for name, own in named.items()},
        }
        # Only ArviZ 1 takes the groups as one dict.
        if "posterior" in inspect.signature(arviz.from_dict).parameters:
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    def __str__(self) -> str:
        return repr(self) if is_traced(self) or self.accepted.ndim > 2 else self.summary()

    def _over_draws(self, statistic: Callable[[np.ndarray], ArrayLike]) -> dict[str, PyTree]:
        return jax.tree.map(lambda draws: statistic(np.asarray(draws, float)), self.samples)

    def _diagnose(self, statistic: Callable[[np.ndarray], ArrayLike]) -> dict[str, PyTree]:
        def where_defined(draws: np.ndarray) -> np.ndarray:
            if draws.shape[1] < 4:
                return np.full(draws.shape[2:], np.nan)
            varies = np.ptp(draws, axis=(0, 1)) > 1e-6 * np.abs(draws).max(axis=(0, 1))
            with np.errstate(invalid="ignore", divide="ignore"):
                return np.where(varies, statistic(draws), np.nan)

        return self._over_draws(where_defined)
