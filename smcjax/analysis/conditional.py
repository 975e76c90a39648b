"""Find the largest part of a state that is linear and Gaussian given the rest.

The state is split into entries u, which must be drawn, and entries x. The laws of u ignore x. Given
u and any mixing variables, x and the observations are a linear Gaussian model (Doucet, Godsill and
Andrieu, 2000).
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from scipy.sparse.csgraph import shortest_path

from smcjax.analysis.approximations import (
    Stacked,
    has_gaussian_approximation,
    pieces_of,
    rough_gaussian,
)
from smcjax.analysis.mixtures import FiniteMixture, Piece, ScaleMixture, as_mixture
from smcjax.analysis.reparameterisation import Reparameterised, with_real_state
from smcjax.analysis.structure import structure
from smcjax.core.model import Law, Model, Step
from smcjax.distributions.normal import (
    DiagonalNormal,
    Diffuse,
    Gaussian,
    SingularNormal,
    as_gaussian,
    side_by_side,
)
from smcjax.laws.draws import draw_layout
from smcjax.laws.properties import exact_value
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state, is_simulated
from smcjax.laws.wrappers import unmasked, unwrap
from smcjax.runtime.jaxpr.sparsity import Reach, sparsity
from smcjax.runtime.numerics import linalg

# None if no entry is drawn.
Drawn = Float[Array, " m"] | None
Linear = Float[Array, " d"]
Entries = Bool[np.ndarray, " n"]

# The analysis takes time cubic in the size, and a Kalman filter for each particle takes more.
_MOST_ENTRIES = 256


class Split(eqx.Module):
    """A model whose state is one real array, and which of its entries are drawn.

    Attributes:
        moves_means: whether u reaches a mean of x or of the observation, and not only their noise.
    """

    model: Model
    is_drawn: tuple[bool, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    moves_means: bool = eqx.field(static=True)

    @property
    def n_drawn(self) -> int:
        return sum(self.is_drawn)

    @property
    def n_linear(self) -> int:
        return len(self.is_drawn) - self.n_drawn

    def joined(self, u: Drawn, x: Linear) -> Float[Array, "..."]:
        """The state that has these entries."""
        parts, used = [], [0, 0]
        for drawn, run in itertools.groupby(self.is_drawn):
            start, used[drawn] = used[drawn], used[drawn] + len(list(run))
            parts.append((u if drawn else x)[start : used[drawn]])  # type: ignore[index]
        return jnp.concatenate(parts).reshape(self.shape)

    def initial(self, step: Step) -> Gaussian:
        """The law of the first x."""
        return side_by_side(list(self._pieces(self.model.initial(step), drawn=False)))  # type: ignore[arg-type]

    def transition(self, u: Drawn, x: Linear, step: Step) -> tuple[Piece, ...]:
        """The law of the next x, in independent pieces."""
        law = self.model.transition(self.joined(u, x), step)
        return tuple(map(as_mixture, self._pieces(law, drawn=False)))  # type: ignore[arg-type]

    def observation(self, u: Drawn, x: Linear, row: Data) -> tuple[Piece, Bool[Array, " p"]]:
        """Its law, and the entries that count."""
        law = self.model.observation(self.joined(u, x), row.step)
        return as_mixture(unmasked(law)), unwrap(law).counted(row.observed).ravel()  # type: ignore[return-value]

    def _pieces(self, law: Law, drawn: bool) -> Iterator[Law]:
        for piece, place in _placed(law):
            wanted = np.array(self.is_drawn[place]) == drawn
            if wanted.any():
                yield _marginal(own, wanted, not drawn) if (own := as_gaussian(piece)) else piece


class DrawnPart(Model):
    """The model of u alone, which observes nothing.

    Attributes:
        rough: whether Gaussians stand in for any other laws.
        opening: a law to give as `initial` in place of the model's.
    """

    split: Split
    rough: bool = eqx.field(static=True, default=False)
    opening: SingularNormal | None = None

    def initial(self, step: Step) -> Law:
        return self.opening or self._of(self.split.model.initial(step))

    def transition(self, u: Array, step: Step) -> Law:
        state = self.split.joined(u, jnp.zeros(self.split.n_linear))
        return self._of(self.split.model.transition(state, step))

    def observation(self, u: Array, step: Step) -> Law:
        return DiagonalNormal(jnp.zeros(()), jnp.ones(()))

    @staticmethod
    def unobserved(data: Data) -> Data:
        """The same rows, for this model."""
        blank = jnp.zeros(data.step.index.shape)
        return dataclasses.replace(data, y=blank, observed=blank.astype(bool))

    def _of(self, law: Law) -> Law:
        laws = list(self.split._pieces(law, drawn=True))
        if self.rough or all(map(as_gaussian, laws)):
            return side_by_side(list(map(rough_gaussian, laws)))
        return Stacked(tuple(laws))  # type: ignore[arg-type]


def has_affine_moves(split: Split, data: Data) -> bool:
    """Whether the mean of the next u is affine in this one."""
    return structure(
        DrawnPart(split, rough=True), DrawnPart.unobserved(data[:1])
    ).transition.affine_mean


def _placed(law: Law) -> Iterator[tuple[Law, slice]]:
    """The independent pieces of a flat state's law, and the entries of each."""
    start = 0
    for piece in pieces_of(law):
        yield piece, slice(start, start := start + draw_layout(piece).size)


def _marginal(law: Gaussian, wanted: Entries, may_be_flat: bool) -> Gaussian:
    def picked(rows: Array) -> Array:
        # Slices, since XLA cannot see through a gather.
        edges = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
        return jnp.concatenate([rows[start:stop] for start, stop in edges])

    if wanted.all():
        return law
    loc = picked(law.loc.ravel())
    if isinstance(law, DiagonalNormal):
        return DiagonalNormal(loc, picked(law.scale.ravel()))
    if isinstance(law, Diffuse) and may_be_flat:
        return eqx.tree_at(lambda own: (own.loc, own.factor), law, (loc, picked(law.factor)))
    factor = picked(law.proper_factor if isinstance(law, Diffuse) else law.factor)
    wide = factor.shape[1] > len(factor)
    return SingularNormal(loc, linalg.triangularise(factor)[0] if wide else factor)


class _Arguments(NamedTuple):
    """A piece's arguments, as arrays or as what reaches them, with a row for each entry.

    Attributes:
        loc: None if the piece is no mixture of Gaussians.
        factor: None if the entries are independent.
        rest: all else, which concerns every entry.
    """

    loc: Reach | None
    scale: Reach | None
    factor: Reach | None
    rest: tuple[Reach, ...] = ()


def _arguments(piece: Piece) -> _Arguments:
    if isinstance(piece, FiniteMixture):
        return _Arguments(piece.locs, piece.scales, None, (piece.log_chances,))  # type: ignore[arg-type]
    rest = () if not isinstance(piece, ScaleMixture) or piece.df is None else (piece.df,)
    law = piece.unit if isinstance(piece, ScaleMixture) else piece
    loc = law.loc.reshape(-1, 1)
    if isinstance(law, DiagonalNormal):
        return _Arguments(loc, law.scale.reshape(-1, 1), None, rest)  # type: ignore[arg-type]
    return _Arguments(loc, None, law.factor, rest)  # type: ignore[arg-type]


def split_state(model: Model, data: Data) -> Split | None:
    """The split with the most linear entries, as far as tracing shows; None if there are none."""
    step = data[0].step
    if not model._has_transition or is_simulated(model, step):
        return None
    if (own := with_real_state(model, step)) is None:
        return None
    state = example_state(own, step)

    def seen(state: Array) -> Piece | None:
        law = own.observation(state, step)
        return None if exact_value(law) is not None else as_mixture(unmasked(law))

    if state.size > _MOST_ENTRIES or jax.eval_shape(seen, state) is None:
        return None
    drawn, flat, moves_means = _drawn_entries(own, data[0], state)
    if drawn.all() or (drawn & flat).any():
        return None
    split = Split(own, tuple(drawn.tolist()), state.shape, moves_means)
    part = DrawnPart(split)
    laws = (part.initial(step), part.transition(jnp.zeros(drawn.sum()), step)) if any(drawn) else ()
    return split if all(map(has_gaussian_approximation, laws)) else None


def _drawn_entries(model: Model, row: Data, state: Array) -> tuple[Entries, Entries, bool]:
    """The fewest that leave the rest linear, those with a flat start, and `moves_means`."""
    places: list[tuple[slice, bool]] = []

    def read(state: Array, unknown: tuple[Model, Data, Array]) -> PyTree:
        model, row, value = unknown
        laws, found = (model.initial(row.step), model.transition(state, row.step)), []
        for reading, law in zip((as_gaussian, as_mixture), laws, strict=True):
            for piece, place in _placed(law):
                places.append((place, as_gaussian(piece) is not None))
                if (own := reading(piece)) is not None:
                    found.append(_arguments(own))
                    continue
                density = piece.log_prob(value[place].reshape(draw_layout(piece).shape))
                found.append(_Arguments(None, None, None, (density,)))
        law = model.observation(state, row.step)
        seen, counted = _arguments(as_mixture(unmasked(law))), unwrap(law).counted(row.observed)  # type: ignore[arg-type]
        flat = jnp.hstack([_flatness(piece) for piece in pieces_of(laws[0])])
        return found, seen._replace(rest=(*seen.rest, counted)), flat  # type: ignore[arg-type]

    (pieces, seen, flat), products = sparsity(read, state, (model, row, state.ravel()))
    n, needed = state.size, _transformed(model, state.size) | _not_affine(seen)
    # Entry (i, j) says that i cannot be drawn without j.
    needs, means = np.eye(n, dtype=bool), np.zeros((n, n), bool)
    for own, (place, gaussian) in zip(pieces, places, strict=True):
        needed |= _not_affine(own)
        needed[place] |= own.loc is None
        for reach in filter(None, own[:3]):
            needs[place] |= reach.sources.any(axis=1)
        needs[place] |= _sources(own.rest, n)[None]
        needs[place, place] |= not gaussian
        if own.factor is not None:
            needs[place, place] |= own.factor.nonzero @ own.factor.nonzero.T
        if own.loc is not None:
            means[place] |= own.loc.sources.any(axis=1)
    needs = np.isfinite(shortest_path(needs.astype(float), unweighted=True))
    drawn = needs[needed].any(axis=0)
    # Of two entries that multiply each other, draw the one that needs fewer others.
    while (left := (products & np.outer(~drawn, ~drawn)).sum(axis=1)).any():
        drawn |= needs[np.argmax(left / np.maximum((needs & ~drawn[None]).sum(axis=1), 1))]
    in_means = means[~drawn].any(axis=0) | _sources([seen.loc], n)
    return drawn, flat.nonzero, bool((in_means & drawn).any())


def _flatness(law: Law) -> Float[Array, " n"]:
    """Zero at each entry that has a proper law."""
    if isinstance(law, Diffuse):
        return jnp.abs(law.directions).sum(axis=1)
    return jnp.zeros(draw_layout(law).size)


def _sources(reaches: Sequence[Reach], n: int) -> Entries:
    tables = [own.sources.reshape(-1, n) for own in reaches]
    return np.logical_or.reduce(np.vstack([np.zeros(n, bool), *tables]))


def _not_affine(arguments: _Arguments) -> Entries:
    """The entries that reach a law's noise, or its mean nonlinearly."""
    loc, scale, factor, rest = arguments
    others = list(filter(None, (scale, factor, *rest)))
    in_noise = _sources(others, others[0].sources.shape[-1])
    return in_noise if loc is None else in_noise | loc.nonlinear.any(axis=(0, 1))


def _transformed(model: Model, n: int) -> Entries:
    if not isinstance(model, Reparameterised):
        return np.zeros(n, bool)
    sizes = [math.prod(part.shape) for part in model.parts]
    return np.repeat([bool(part.bijector.links) for part in model.parts], sizes)
