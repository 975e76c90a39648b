"""What a method is, and what the verbs may ask of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code

# A `smcjax.laws.rows.Data`. Matching data to a model reads its laws, which the protocol cannot.
Data = Any
# None only for a method that is not `random`.
Key = PRNGKeyArray | None
SMOOTHERS = ("backward", "genealogy", "marginal", "fixed_lag")


class FilterRequest(eqx.Module):
    """What to store beside means and variances."""

    levels: tuple[float, ...] = eqx.field(static=True, default=())
    expectation: Callable[[PyTree], PyTree] | None = None
    particles: bool = eqx.field(static=True, default=False)
    # For a Gaussian method: give particles too where its mean and covariance are not the whole law.
    _whole_law: bool = eqx.field(static=True, default=False)

    verb: ClassVar[str] = "filter"


class SmoothRequest(eqx.Module):
    """Which smoother to run, and which quantiles and paths to store beside the moments."""

    levels: tuple[float, ...] = eqx.field(static=True, default=())
    n_paths: int = eqx.field(static=True, default=0)
    smoother: str = eqx.field(static=True, default="backward")
    lag: int = eqx.field(static=True, default=0)

    verb: ClassVar[str] = "smooth"


class Refusal(Exception):
    """A method cannot do what was asked. The verbs add the methods that can serve the model.

    Attributes:
        cause: a sentence that says what the method needs.
        instead: a cure that keeps to the method or changes the model, or nothing.
    """

    def __init__(self, cause: str, instead: str = "") -> None:
        super().__init__(cause, instead)
        self.cause, self.instead = cause, instead
        self.alternatives = "method=None"

    def __str__(self) -> str:
        cures = ", or ".join(filter(None, (self.instead, self.alternatives)))
        return f"{self.cause} Use {cures}." if cures else self.cause


class ModelRefused(Refusal, ValueError):
    """The method cannot serve this model."""


class VerbRefused(Refusal, TypeError):
    """The method cannot serve this verb."""


class Method(eqx.Module):
    """The base class of the ways to compute with a model, such as `Kalman` and `Bootstrap`.

    Pass an instance of a subclass as the `method` of a verb, such as `smcjax.filter`. The verbs
    call the functions of this class under `jit`, with checked input, and `key` is None only for a
    method that is not `random`. To write a particle method of your own, see `smcjax.extend`.

    Attributes:
        unbiased: whether the mean of exp(log-likelihood) is the exact likelihood.
        random: whether the method draws random numbers, and so needs a key.
    """

    # The verbs know a method only by these declarations, and by the functions below them.
    unbiased: ClassVar[bool] = False
    random: ClassVar[bool] = True
    # Whether it can filter a stream. A subclass that gives `filter_piece` can.
    _streams: ClassVar[bool] = False
    # Whether a stream's particles keep their ancestors, which a fixed-lag smoother follows.
    _takes_lag: ClassVar[bool] = False
    # Whether it serves a `Diffuse` initial law.
    _takes_diffuse: ClassVar[bool] = False
    # False if its likelihood has no derivative, whatever the model.
    _differentiable: ClassVar[bool] = True
    # Whether its draws keep to one mode of the posterior, so that even weights can hide another.
    _one_mode: ClassVar[bool] = False
    # Whether its filtering laws are a mean and a covariance, and not particles.
    _gaussian_laws: ClassVar[bool] = False
    # Whether its likelihood comes from one genealogy of particles, which `run` records.
    _one_genealogy: ClassVar[bool] = False
    # Whether it has no `continuous_form`, but is precise enough for a search under one key.
    _small_jumps: ClassVar[bool] = False
    # Whether it chooses its share `defensive` by pilot runs, whose result `_finding` gives.
    _runs_pilots: ClassVar[bool] = False

    # These vouch for a class's own code, so a subclass does not inherit them.
    # Whether nothing from the padded rows of a `PaddedData` reaches a result or a status.
    _takes_padding: ClassVar[bool] = False
    # Whether it targets the likelihood of the model's three laws, as the check filters do.
    _cross_checked: ClassVar[bool] = False
    # Whether it is the plain bootstrap filter, on which iterated filtering is built.
    _iterable: ClassVar[bool] = False
    # Whether one likelihood can speed up the next, by `_first_hint` and `_with_hint`.
    _takes_hint: ClassVar[bool] = False
    # The statuses for which to advise its default form, on a model that it `_serves`.
    _cures: ClassVar[tuple[Code, ...]] = ()

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        for name in ("_takes_padding", "_cross_checked", "_iterable", "_takes_hint", "_cures"):
            if name not in own:
                setattr(cls, name, getattr(Method, name))
        # What a class inherits was said of the functions that it now replaces.
        if "filter_piece" in own:
            cls._streams = own.get("_streams", True)
            cls._takes_lag = own.get("_takes_lag", False)
        if "log_likelihood" in own:
            cls._one_genealogy = own.get("_one_genealogy", False)

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Estimate:
        """Compute the log-likelihood and its status, by default by running `filter`."""
        result = self.filter(model, data, key, FilterRequest())
        return Estimate(result.log_likelihood, result.status)

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        """Compute the law of each state given the rows up to it, or raise `TypeError`."""
        raise VerbRefused(f"{type(self).__name__} cannot filter.")

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        """Compute the law of each state given all the rows, or raise `TypeError`."""
        raise VerbRefused(f"{type(self).__name__} cannot smooth.")

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: PyTree
    ) -> tuple[FilterResult, PyTree]:
        """Filter the next rows of a stream; the log-likelihood is theirs, given the earlier ones.

        `carry` is None for the first piece, and then the pytree of arrays that the last call
        returned; its shapes never change. `key` is the same at every call, and `data.step` counts
        on from the earlier pieces.
        """
        raise self._refuse_stream()

    def continuous_form(self) -> "Method | None":
        """This method, set so that with a fixed key it is smooth in the parameters; or None."""
        return None if self.random else self

    def refuse(self, model: Model, needs: str, instead: str = "") -> ValueError:
        """The error for a model that this method cannot serve."""
        cause = f"{self._name} cannot serve {type(model).__name__}: it needs {needs}."
        return ModelRefused(cause, instead)

    def _refuse_stream(self) -> VerbRefused:
        name = type(self).__name__
        return VerbRefused(f"{name} needs the whole series, so it cannot run online.")

    def _serves(self, model: Model, data: Data) -> bool:
        """Whether to advise it for this model. A method with `_cures` must tell, and cheaply."""
        return False

    def _one_step_predictions(self, model: Model, data: Data, key: Key) -> "OneStep | None":
        """Each observation's prediction as the filter made it, or None if it must be drawn."""
        return None

    def _upgraded(self, carry: dict[str, Array], version: int) -> dict[str, Array]:
        """What it carries now, by name, from what a file of that version holds."""
        return carry

    def _attempts(self, verb: str, n_series: int) -> tuple["Method", ...]:
        """Forms to run in turn while the status is `PRECISION_LOST`, if it has such.

        The method itself does the same in one program, and so has to compile them all.
        """
        return ()

    def _approximation(self) -> "Method | None":
        """A cheap method that is not random, on which a search can get near the maximum."""
        return None

    def _first_hint(self, model: Model, data: Data) -> PyTree:
        """Zeros in the form of what one likelihood can tell the next to speed it up; or None."""
        return None

    def _with_hint(self, hint: PyTree) -> "Method":
        """A form that gives the same likelihood, as a `Hinted` one."""
        return self

    def _for_search(self) -> "Method":
        """A form that gives up some precision for speed, for a search in many parameters."""
        return self

    def _for_chain(self, *, tuned: bool, correlated: bool) -> "Method":
        """The form for a chain that `tuned` the particle count, or that has `correlated` noise."""
        return self

    def _after_chain(self) -> "Method":
        """That form, without the settings that suit only a chain."""
        return self

    def _twist_fitter(self) -> "TwistFitter | None":
        """What fits the method's `twist` apart from its runs, if it would fit one at each call."""
        return None

    def _with_twist(self, twist: PyTree) -> "Method":
        """A form that runs with what that fitter gave."""
        return self

    @property
    def _inner(self) -> "Method":
        """The method without any `Wrapper`. Read the declarations and the forms from this."""
        return self

    def _around(self, inner: "Method") -> "Method":
        """`inner`, in the wrappers of this method."""
        return inner

    @property
    def _particle_count(self) -> int | None:
        """None for a method that has no particles, or draws nothing."""
        return getattr(self._inner, "n_particles", None) if self.random else None

    def _with_particles(self, n: int) -> "Method":
        """The method with `n` particles, or unchanged if it has no such option."""
        inner = self._inner
        if not self.random or "n_particles" not in {f.name for f in dataclasses.fields(inner)}:
            return self
        return self._around(dataclasses.replace(inner, n_particles=n))  # type: ignore[call-arg]

    @property
    def _name(self) -> str:
        """The name by which users know it."""
        return type(self).__name__

    @property
    def _label(self) -> str:
        """The name of the method, and its number of particles."""
        count = self._particle_count
        return self._name + ("" if count is None else f"({count})")


class Wrapper(Method):
    """A method that the verbs put around the caller's."""

    method: Method

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return self.method.unbiased

    @property
    def random(self) -> bool:  # type: ignore[override]
        return self.method.random

    @property
    def _inner(self) -> Method:
        return self.method._inner

    def _around(self, inner: Method) -> Method:
        return dataclasses.replace(self, method=self.method._around(inner))

    @property
    def _label(self) -> str:
        return self.method._label


class Hinted(Estimate):
    """With what `Method._with_hint` takes, for a call at similar parameters."""

    hint: PyTree


class OneStep(NamedTuple):
    """A filter's estimate, and the law of each observation given the earlier rows."""

    estimate: Estimate
    mean: Float[Array, "time ..."]
    variance: Float[Array, "time ..."]
    log_density: Float[Array, " time"]


@runtime_checkable
class TwistFitter(Protocol):
    """What `Method._twist_fitter` gives."""

    _twist_has_derivative: ClassVar[bool]

    def twist_for(self, model: Model, data: Data) -> PyTree: ...
