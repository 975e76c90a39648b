"""What a method is, and what the verbs may ask of it."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx

from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult

# A `smcjax.laws.rows.Data`. Matching data to a model reads its laws, which the protocol cannot.
Data = Any
SMOOTHERS = ("backward", "genealogy", "marginal", "fixed_lag")


class FilterRequest(eqx.Module):
    """What to store beside means and variances."""

    levels: tuple[float, ...] = eqx.field(static=True, default=())
    expectation: Callable[[Any], Any] | None = None
    particles: bool = eqx.field(static=True, default=False)
    # For a Gaussian method: give particles too where its mean and covariance are not the whole law.
    _whole_law: bool = eqx.field(static=True, default=False)


class SmoothRequest(eqx.Module):
    """Which smoother to run, and which quantiles and paths to store beside the moments."""

    levels: tuple[float, ...] = eqx.field(static=True, default=())
    n_paths: int = eqx.field(static=True, default=0)
    smoother: str = eqx.field(static=True, default="backward")
    lag: int = eqx.field(static=True, default=0)


class Method(eqx.Module):
    """The base class of the ways to compute with a model, such as `Kalman` and `Bootstrap`.

    Pass an instance of a subclass as the `method` of a verb, such as `smcjax.filter`. The verbs
    call the functions of this class under `jit`, with checked input, and `key` is None only for a
    method that is not `random`. To write a particle method of your own, see `smcjax.extend`.

    Attributes:
        unbiased: whether the mean of exp(log-likelihood) is the exact likelihood.
        random: whether the method draws random numbers, and so needs a key.
    """

    unbiased: ClassVar[bool] = False
    random: ClassVar[bool] = True
    # Whether its draws keep to one mode of the posterior, so that even weights can hide another.
    _one_mode: ClassVar[bool] = False
    # Whether it serves a `Diffuse` initial law.
    _takes_diffuse: ClassVar[bool] = False

    def log_likelihood(self, model: Model, data: Data, key: Any) -> Estimate:
        """Compute the log-likelihood and its status, by default by running `filter`."""
        result = self.filter(model, data, key, FilterRequest())
        return Estimate(result.log_likelihood, result.status)

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        """Compute the law of each state given the rows up to it, or raise `TypeError`."""
        raise TypeError(f"{type(self).__name__} cannot filter. Use Bootstrap or method=None.")

    def smooth(self, model: Model, data: Data, key: Any, request: SmoothRequest) -> SmoothResult:
        """Compute the law of each state given all the rows, or raise `TypeError`."""
        raise TypeError(f"{type(self).__name__} cannot smooth. Use Bootstrap or method=None.")

    def filter_piece(
        self, model: Model, data: Data, key: Any, request: FilterRequest, carry: Any
    ) -> tuple[FilterResult, Any]:
        """Filter the next rows of a stream; the log-likelihood is theirs, given the earlier ones.

        `carry` is None for the first piece, and then the pytree of arrays that the last call
        returned; its shapes never change. `key` is the same at every call, and `data.step` counts
        on from the earlier pieces.
        """
        raise TypeError(
            f"{type(self).__name__} needs the whole series, so it cannot run online. "
            "Use Bootstrap, BatchTwisted or method=None."
        )

    def _upgraded(self, carry: dict[str, Any], version: int) -> dict[str, Any]:
        """What it carries now, by name, from what a file of that version holds."""
        return carry

    def continuous_form(self) -> "Method | None":
        """This method, set so that with a fixed key it is smooth in the parameters; or None."""
        return None if self.random else self

    @property
    def _label(self) -> str:
        """The name of the method, and its number of particles."""
        count = getattr(self, "n_particles", None) if self.random else None
        return type(self).__name__ + ("" if count is None else f"({count})")

    def refuse(self, model: Model, needs: str, instead: str) -> ValueError:
        """The error for a model that this method cannot serve."""
        own = model.default_method("filter")
        if own is not None and type(own) is not type(self):
            instead = f"method=None, which is {type(own).__name__} here"
        return ValueError(
            f"{type(self).__name__} cannot serve {type(model).__name__}: it needs {needs}. "
            f"Use {instead}."
        )
