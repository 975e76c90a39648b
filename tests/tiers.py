"""Put single cases of a parametrised test into a tier. A whole test takes the marker itself."""

import pytest


def quick(*values):
    return pytest.param(*values, marks=pytest.mark.quick)


def exhaustive(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def tiered(names, **tiers):
    """The names as cases, as in `tiered(TABLE, quick=["a"], exhaustive=["b", "c"])`."""
    marks = {name: getattr(pytest.mark, tier) for tier in tiers for name in tiers[tier]}
    assert marks.keys() <= set(names), f"No such cases: {marks.keys() - set(names)}"
    return [pytest.param(name, marks=marks.get(name, ())) for name in names]
