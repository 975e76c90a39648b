import pytest

import smcjax as sj
from tests.methods import METHODS


@pytest.mark.quick
def test_the_table_has_every_public_method():
    classes = {name: it for name in sj.__all__ if isinstance(it := getattr(sj, name), type)}
    public = {name: cls for name, cls in classes.items() if issubclass(cls, sj.Method)}
    listed = {name: type(entry.method) for name, entry in METHODS.items() if name != "default"}
    assert listed | {"Method": sj.Method} == public, "Add the method to tests/methods.py."
