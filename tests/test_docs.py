"""The manual's links lead somewhere, and its Python page runs."""

import re
from pathlib import Path

import pytest

import ambuswarm

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[3:] if page.name not in readme] == []


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / "reference" / "python.md").read_text()
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    run = names["run"]
    assert run.calls["response_s"].mean() == pytest.approx(run.summary["mean_response_s"], abs=0.01)
    assert set(run.tracks["unit"]) == {unit.id for unit in names["city"].fleet}
    assert (tmp_path / "my-comparison" / "report.html").is_file()
    assert all(f"`{name}" in text and getattr(ambuswarm, name) for name in ambuswarm.__all__)
