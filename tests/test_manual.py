"""The manual's links lead somewhere, and its list of public names is the code's."""

import re
from importlib import import_module

import pytest

from tests.support.needs import ROOT

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMPATIBILITY = (ROOT / "docs" / "compatibility.md").read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them: a repeated heading is numbered."""
    found = set()
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        found.add(f"{anchor}-1" if anchor in found else anchor)
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_leads_to_every_page():
    readme = prose(ROOT / "README.md")
    assert [page.name for page in PAGES[2:] if f"(docs/{page.name})" not in readme] == []


def test_the_public_names_are_those_listed():
    rows = re.findall(r"^\| `(kalmon[\w.]+)` \| (`.*`) \|.*\|$", COMPATIBILITY, re.MULTILINE)
    assert len(rows) > 10
    for name, listed in rows:
        module, names = import_module(name), set(re.findall(r"`(\w+)`", listed))
        assert names <= set(vars(module))
        assert names == set(getattr(module, "__all__", names))


def test_the_pipeline_example_runs():
    [example] = re.findall(r"```python\n(.*?)```", COMPATIBILITY, re.DOTALL)
    scope = {}
    exec(example, scope)
    assert scope["output"].alerts == scope["output"].dead_letters == []
