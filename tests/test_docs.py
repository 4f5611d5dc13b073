"""The code in the manual and in examples/ runs as it stands, and the manual's links lead somewhere."""

import re

import pytest

from manual_support import blocks, run_page, run_script
from support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    run_page(page)


@pytest.mark.parametrize(
    ("last_block", "error", "message"),
    [("```python\n1 / zero\n```", ZeroDivisionError, "by zero"), ("- ```python\n  1\n  ```", AssertionError, "not be")],
)
def test_a_page_with_a_broken_or_skipped_block_fails(last_block, error, message, tmp_path):
    (page := tmp_path / "page.md").write_text(f"```python\nzero = 0\n```\n\n{last_block}\n")
    with pytest.raises(error, match=message):
        run_page(page)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_an_example_runs(script, capsys):
    run_script(script)
    assert capsys.readouterr().out


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def leads_somewhere(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose)
    assert [link for link in links if not leads_somewhere(link)] == []
