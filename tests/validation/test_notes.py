"""The notes on faulty arguments, whose numbers stored files hold."""

from typing import ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

from smcjax.core import notes
from smcjax.validation.arguments import argument_faults, recall_argument_notes

pytestmark = pytest.mark.quick

# As release 0.1.0 numbered them.
RELEASED = {
    440574574: "In `transition`, `loc` of Normal is read from beyond the end of an array.",
    1201444992: "In `observation`, `probs` of CategoricalProbs does not sum to 1 along its last "
    "axis.",
}


class Capped(dist.Normal):
    arg_constraints: ClassVar = {"scale": dist.constraints.interval(0, 7)}


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(notes, "_WORDS", {})


def test_the_numbers_of_faults_are_those_that_stored_files_hold():
    def found(source, law_at):
        return [
            notes.argument_note(source, f) for f, holds in argument_faults(law_at).items() if holds
        ]

    beyond = found("transition", lambda: dist.Normal(jnp.zeros(2)[jnp.array(2)]))
    unsummed = found("observation", lambda: dist.Categorical(jnp.full(2, 0.7), validate_args=False))
    assert beyond + unsummed == list(RELEASED)


def test_a_new_process_recalls_their_words():
    own = notes.argument_note("initial", "`scale` of Capped is above 7")
    notes._WORDS.clear()
    recall_argument_notes()
    assert {number: notes.words_of(number) for number in RELEASED} == RELEASED
    assert notes.words_of(own) == "In `initial`, `scale` of Capped is above 7."
    assert not notes._WORDS.keys() & set(notes.Note)
