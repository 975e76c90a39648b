"""Small fits use finite differences, and go back to autodiff where those fall short."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints

import smcjax as sj
from smcjax.inference import evaluator
from tests.tiers import quick

Z = np.random.default_rng(0).normal(size=(2, 80))


class Line(sj.Model):
    """Least squares: y ~ N(a + b z, 1 + sd²), whose estimates and errors have a closed form."""

    a: jax.Array = sj.parameter(default=0.0)
    b: jax.Array = sj.parameter(default=0.0)
    sd: jax.Array = sj.parameter(constraints.positive, default=1.0)

    def initial(self, step):
        return dist.Normal(self.a + self.b * step.inputs, self.sd)

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


@pytest.fixture
def gradients(monkeypatch):
    used, build = set(), evaluator.Evaluator.__init__

    def recorded(self, objective, *hints):
        used.add(objective.gradient)
        build(self, objective, *hints)

    monkeypatch.setattr(evaluator.Evaluator, "__init__", recorded)
    return used


@pytest.mark.parametrize(
    ("covariate", "autodiff"),
    [
        quick(Z[0], False),
        (1e4 * Z[0], False),
        (1e-3 * Z[0], False),
        quick(3e4 + Z[0], False),
        (5e8 + Z[0], True),
    ],
    ids=["plain", "large units", "small units", "nearly collinear", "few digits"],
)
def test_estimates_and_errors_are_those_of_least_squares(gradients, covariate, autodiff):
    y, design = (
        1 + 0.5 * Z[0] + 2 * Z[1],
        np.vander(covariate - covariate.mean(), 2, increasing=True),
    )
    centred, uncentre = np.linalg.lstsq(design, y)[0], np.array([[1, -covariate.mean()], [0, 1]])
    best, variance = uncentre @ centred, np.mean((y - design @ centred) ** 2)
    errors = np.sqrt(variance * np.diag(uncentre @ np.linalg.inv(design.T @ design) @ uncentre.T))

    fitted = sj.fit(Line(), y, inputs=covariate)
    assert fitted.converged and ("autodiff" in gradients) == autodiff
    for name, value, error in zip("ab", best, errors, strict=True):
        assert abs(fitted.estimates[name] - value) < 1e-3 * error
        np.testing.assert_allclose(fitted.standard_errors[name], error, rtol=1e-3)
    np.testing.assert_allclose(fitted.estimates["sd"] ** 2, variance - 1, rtol=1e-4)


def test_rounding_does_not_pass_for_curvature():
    with pytest.warns(RuntimeWarning, match="unidentified"):
        fitted = sj.fit(Line(), 2 * Z[1], inputs=np.full(80, 0.7))
    assert np.isnan(fitted.standard_errors["b"])
