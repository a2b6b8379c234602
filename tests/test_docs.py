import re
import runpy
from pathlib import Path

import pytest

import qsd_sparse as qsd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_in_the_manual_runs_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert "qsd" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("epidemic.py", "8.228859937424e-84"),
        ("compare_solvers.py", "1.97958593247e-01"),
        ("reliability.py", "3.333"),
        pytest.param("community_size.py", "critical community size: about", marks=pytest.mark.slow),
        ("finite_size_scaling.py", "z = 1.58"),
        ("double_well.py", "0.99 of Eyring-Kramers"),
    ],
)
def test_examples(script, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = [*qsd.__all__, *qsd.montecarlo.__all__, *qsd.distributed.__all__]
    assert [name for name in public if f"`{name}`" not in text] == []
