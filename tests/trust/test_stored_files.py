"""Files that are not what they seem."""

import functools
import io
import tracemalloc
import zipfile

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from tests.cases import KEY
from tests.tiers import quick
from tests.trust.models import Custom

Y = np.array([0.3, -0.2, 1.1, 0.4])


def scaled(theta, x, step, scale):
    return dist.Normal(x + theta, scale)


def with_partial(scale):
    return Custom(emit=functools.partial(scaled, scale=scale))


def with_body(row):
    class Edited(Custom):
        def transition(self, x, step):
            return dist.Normal(0.8 * x + jnp.where(step.index == row, 0.1, 0), 0.6)

    return Edited()


def with_sampler(scale):
    class Simulated:
        def __init__(self, theta, x, step):
            self.x = x

        def sample(self, key):
            return dist.Normal(self.x, scale).sample(key)

        def log_prob(self, value):
            return 0.0

    return Custom(move=Simulated)


def study(model, path, method=sj.Bootstrap(64)):  # noqa: B008
    sj.replicate(model, Y, method, key=KEY, n_runs=2, checkpoint=path)


def chain(model, path):
    options = {"prior": {"theta": dist.Normal()}, "n_samples": 25, "n_warmup": 25, "n_chains": 1}
    sj.sample_posterior(model, Y, key=KEY, checkpoint=path, sampler="random_walk", **options)


def stream(model, path):
    if path.exists():
        sj.load_state(path, model)
    else:
        sj.save_state(path, sj.update(sj.start(model, key=KEY), Y)[0])


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):RuntimeWarning")
@pytest.mark.parametrize(
    ("use", "make"),
    [
        (study, with_partial),
        (study, with_body),
        (study, with_sampler),
        (chain, with_body),
        quick(stream, with_partial),
        (stream, with_body),
    ],
)
def test_a_file_knows_when_the_code_of_its_model_has_changed(use, make, tmp_path):
    model = make(1)
    use(model, tmp_path / "file")
    use(model, tmp_path / "file")
    with pytest.raises(ValueError, match="made for another model"):
        use(make(2), tmp_path / "file")


def test_a_study_knows_when_the_code_of_its_method_has_changed(tmp_path):
    def guided(scale):
        return sj.Guided(64, lambda model, x, y, step: dist.Normal(0.8 * x, scale))

    method = guided(0.7)
    study(Custom(), tmp_path / "file", method)
    study(Custom(), tmp_path / "file", method)
    with pytest.raises(ValueError, match="made for another method"):
        study(Custom(), tmp_path / "file", guided(0.9))


def header(n_bytes):
    content = io.BytesIO()
    layout = {"descr": "|u1", "fortran_order": False, "shape": (n_bytes,)}
    np.lib.format.write_array_header_1_0(content, layout)
    return content.getvalue()


@pytest.mark.quick
@pytest.mark.parametrize("compressed", [True, False])
def test_a_small_file_cannot_take_much_memory(compressed, tmp_path):
    path, n_bytes = tmp_path / "file", 50_000_000
    stream(Custom(), path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED * compressed) as archive:
        archive.writestr("arrays/extra.npy", header(n_bytes) + bytes(n_bytes * compressed))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            sj.load_state(path, Custom())
        assert tracemalloc.get_traced_memory()[1] < n_bytes / 10
    finally:
        tracemalloc.stop()
