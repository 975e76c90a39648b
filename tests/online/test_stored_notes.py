"""A released stream's note still has its words in a process that has not traced the model."""

from pathlib import Path

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.core import notes


class Unnormalised(sj.Model):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.5 * x, 1.0)

    def observation(self, x, step):
        return dist.Categorical(probs=jnp.stack([0.6 + 0 * x, 0.6 + 0 * x]))


@pytest.mark.quick
def test_the_note_on_an_argument_is_read_back(monkeypatch):
    fixed = {note: words for note, words in notes._WORDS.items() if not words.startswith("In `")}
    monkeypatch.setattr(notes, "_WORDS", fixed)
    state = sj.load_state(Path(__file__).parent / "samples" / "noted-4.npz", Unnormalised())
    assert "In `observation`, `probs` of CategoricalProbs does not sum to 1" in state.status.message
