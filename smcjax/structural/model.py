"""The model that a set of components and a family make."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PyTree

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import UNNAMED
from smcjax.data.options import check_number
from smcjax.data.reading import Series
from smcjax.distributions.normal import Diffuse, SingularNormal
from smcjax.gaussian.linear.system import MANY_STATES
from smcjax.laws.rows import Data
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.numerics.linalg import matmul
from smcjax.structural.components import Block, Component, Matrix, Seasonal
from smcjax.structural.families import Family, Gaussian
from smcjax.structural.scales import Part


class Structural(Model):
    """A model of one series whose signal is a sum of components, such as a trend and a seasonal.

    The family tells how an observation follows from the signal (Harvey, 1989). Rows count as evenly
    spaced, so keep gaps as NaN. Parameters have names such as "level.sd" and "family.sd". One that
    was left out takes a rough value from the data of each call, which is meant as a start for
    `fit`. Use `fitted.model` for anything else.

    Args:
        family: the law of an observation given the signal, such as `Poisson()`. The default is
            `Gaussian()`.
        initial_sd: the standard deviation of a normal start around 0, for the states that would
            otherwise start diffuse, with a flat prior. The methods that draw particles from the
            start, such as `Bootstrap`, need one.
        **components: the components, such as `Level()`, under names of your choice.

    Example:
        >>> import smcjax as sj
        >>> from smcjax.structural import Gaussian, Level, Seasonal, Structural
        >>> model = Structural(
        ...     level=Level(0.1), seasonal=Seasonal(2, sd=0.0), family=Gaussian(0.5), initial_sd=50
        ... )
        >>> model.state_names
        ('level', 'seasonal')
        >>> states = sj.filter(model, [12.0, 8.0, 12.0, 8.0, 12.0])
        >>> print(f"{states.component('seasonal').mean[-1]:.1f}")
        2.0
    """

    components: dict[str, Component] = eqx.field(metadata={UNNAMED: True})
    family: Family
    # A pytree sorts a dict, and the state keeps the caller's order.
    order: tuple[str, ...] = eqx.field(static=True)
    initial_sd: float | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        family: Family | None = None,
        initial_sd: float | None = None,
        **components: Component,
    ) -> None:
        family = Gaussian() if family is None else family
        if not isinstance(family, Family):
            raise TypeError(f"`family` must be one such as Poisson(), got {family!r}.")
        if not components:
            raise TypeError("Structural needs a component, as in Structural(level=Level()).")
        for name, component in components.items():
            if not isinstance(component, Component):
                raise TypeError(f"`{name}` must be a component such as Level(), got {component!r}.")
        if initial_sd is not None:
            check_number("initial_sd", initial_sd, "finite and above 0", lambda s: 0 < s < math.inf)
        self.components, self.order = dict(sorted(components.items())), tuple(components)
        self.family = family
        self.initial_sd = None if initial_sd is None else float(initial_sd)

    def __getattr__(self, name: str) -> Any:
        if name in (components := self.__dict__.get("components", {})):
            return components[name]
        raise AttributeError(f"Structural has no attribute or component {name!r}.")

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the state's entries, in the order in which the components were given."""
        return tuple(state for name in self.order for state in self.components[name].states(name))

    @property
    def input_names(self) -> tuple[str, ...]:
        """The columns of `inputs` that the components and the family read."""
        columns = (name for part in self._parts().values() for name in part.columns)
        return tuple(dict.fromkeys(columns))

    @property
    def _shown_states(self) -> tuple[str, ...]:
        return tuple(state for name in self.order for state in self.components[name].shown(name))

    @property
    def _seasons(self) -> tuple[float, ...]:
        return tuple(own.period for own in self.components.values() if isinstance(own, Seasonal))

    def initial(self, step: Step) -> Law:
        blocks, loc = self._blocks(), jnp.zeros(len(self.state_names))
        flat = np.concatenate([np.full(len(block.matrix), block.start is None) for block in blocks])

        def start(block: Block) -> Matrix:
            identity = np.eye(len(block.matrix))
            vague = identity[:, :0] if self.initial_sd is None else self.initial_sd * identity
            return vague if block.start is None else block.start

        factor = _joined([start(block) for block in blocks])
        if self.initial_sd is not None or not flat.any():
            return SingularNormal(loc, factor)
        return Diffuse(loc, where=flat, factor=None if flat.all() else factor)

    def transition(self, x: Float[Array, " d"], step: Step) -> Law:
        matrices, noises, _ = zip(*self._blocks(), strict=True)
        if len(x) < MANY_STATES:
            return SingularNormal(matmul(_joined(matrices), x), _joined(noises))
        # A long season is a shift, which the Kalman filter then need not multiply by.
        parts = jnp.split(x, np.cumsum([len(matrix) for matrix in matrices])[:-1])
        moved = [self.components[name].moved(p) for name, p in zip(self.order, parts, strict=True)]
        return SingularNormal(jnp.concatenate(moved), _joined(noises))

    def observation(self, x: Float[Array, " d"], step: Step) -> Law:
        row = self._columns(step.inputs, ())
        loading = jnp.concatenate([self.components[name].loading(row) for name in self.order])
        return self.family.law(matmul(loading, x), row)

    def _for_data(self, series: Series | None) -> "Structural":
        left_out = [
            f"{name}.{field.name}"
            for name, part in self._parts().items()
            for field in dataclasses.fields(part)
            if field.name in _GUESSED and getattr(part, field.name) is None
        ]
        if not left_out:
            return self
        if series is None:
            raise ValueError(
                f"{left_out} have no value, and this call has no data to take one from. Give "
                "values, or use the `model` of a fit."
            )
        return _started(self, series.y, series.inputs)

    def _data_faults(self, data: Data) -> dict[tuple[str, str], Bool[Array, " time"]]:
        columns, seen = self._columns(data.step.inputs, (len(data),)), data.observed.ravel()
        cure = "Correct it, or make that row of `y` NaN."
        return {
            (f"The column {name!r} of `inputs` is negative", cure): seen & (columns[name] < 0)
            for name in self.family.columns
        }

    def _impossible_rows(self, data: Data) -> Bool[Array, " time"] | None:
        most = self.family.most(self._columns(data.step.inputs, (len(data),)))
        return None if most is None else data.observed.ravel() & (data.y.ravel() > most)

    def _with_gaussian_noise(self) -> "Structural":
        return eqx.tree_at(lambda model: model.family, self, _UnitNoise(self.family.columns))

    def _parts(self) -> dict[str, Part]:
        return {name: self.components[name] for name in self.order} | {"family": self.family}

    def _blocks(self) -> list[Block]:
        return [self.components[name].block() for name in self.order]

    def _columns(self, inputs: PyTree, rows: tuple[int, ...]) -> dict[str, Array]:
        if not (names := self.input_names):
            return {}
        if inputs is None or jnp.size(inputs) != math.prod(rows) * len(names):
            raise ValueError(
                f"This model reads the columns {list(names)}. Pass a table with them as `inputs`."
            )
        table = jnp.asarray(inputs, float).reshape(*rows, len(names))
        return {name: table[..., place] for place, name in enumerate(names)}


class _UnitNoise(Family):
    """It takes the columns of the family that it stands for, and reads none."""

    ignored: tuple[str, ...] = eqx.field(static=True)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.ignored

    def law(self, signal: Float[Array, ""], row: Mapping[str, Array]) -> Law:
        return SingularNormal(signal, 1.0)


_GUESSED = ("sd", "level_sd", "slope_sd", "concentration", "shape")


@brief_program
def _started(model: Structural, y: Array, inputs: PyTree) -> Structural:
    if y[0].size != 1:
        raise ValueError(f"Structural models one series, but a row of `y` has shape {y.shape[1:]}.")
    columns = model._columns(inputs, (len(y),))
    signal, known = model.family.rough_signal(y.ravel(), columns)
    signal = jnp.where(jnp.isfinite(signal), signal, jnp.nan)
    # Rows on both sides of a gap count as neighbours.
    seen = signal[jnp.argsort(jnp.isnan(signal), stable=True)]
    variance = jnp.nanmean(jnp.diff(seen) ** 2)
    variance = jnp.fmax(variance - 2 * jnp.nanmean(known + 0 * signal), variance / 20)
    change = jax.lax.stop_gradient(jnp.where(variance > 0, jnp.sqrt(variance), 1))
    components = {name: part.started(change, columns) for name, part in model.components.items()}
    parts = components, model.family.started(change, columns)
    return eqx.tree_at(lambda m: (m.components, m.family), model, parts)


def _joined(blocks: Sequence[Matrix]) -> Float[Array, "d r"]:
    """A block-diagonal matrix with at least one column."""
    joined = block_diag(*(jnp.asarray(block, float) for block in blocks))
    return joined if joined.shape[1] else jnp.zeros((len(joined), 1))
