"""The code in the manual runs, and its links lead somewhere."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest

import smcjax as sj
from tests.test_docstrings import PUBLIC
from tests.tiers import exhaustive

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
# docs/tutorials/run.py runs the others, which take minutes.
MANUAL = [page for page in PAGES if page.parent.name != "tutorials"]
IN_CI = {"README.md", "architecture.md"}


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [page if page.name in IN_CI else exhaustive(page) for page in MANUAL if code_of(page)],
    ids=lambda page: page.name,
)
def test_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    with jax.numpy_rank_promotion("allow"):
        for block in code_of(page):
            exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.quick
def test_links_lead_to_files():
    broken = [
        (page.name, target)
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+\.\w+)[#)]", page.read_text(encoding="utf-8"))
        if not (page.parent / target).exists()
    ]
    assert broken == []


@pytest.mark.quick
def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES if "reference" in page.parts)
    listed = re.findall(r"^\.\. auto(?:function|class|exception):: (\w+)", text, re.M)
    assert sorted(listed) == sorted(name.rpartition(".")[2] for name in PUBLIC)


@pytest.mark.quick
def test_the_citation_has_this_version():
    assert f"\nversion: {sj.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.quick
@pytest.mark.parametrize("home", [sj.diffusion, sj.eis, sj.moments])
def test_helpers_are_the_same_in_their_homes(home):
    assert all(getattr(home, name) is getattr(sj, name) for name in home.__all__)
