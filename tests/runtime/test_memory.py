import pytest

from smcjax.runtime.compile import memory

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "400000000"}),
        ("0::/job/step", {"job/memory.max": "400000000", "job/step/memory.max": "max"}),
        ("3:cpu:/a\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": "400000000"}),
    ],
    ids=["container", "limit on a parent", "version 1"],
)
def test_a_containers_limit_counts(membership, files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    memory.check_memory(300_000_000, "The paths", "")
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    memory.check_memory(100_000_000, "The paths", "")
    with pytest.raises(ValueError, match=r"has 0\.4 GB"):
        memory.check_memory(300_000_000, "The paths", "")
