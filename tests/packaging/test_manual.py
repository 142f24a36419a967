"""The manual's links lead somewhere, and every page can be found."""

import re

import pytest

from tests.support.paths import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "shared/glucofed/starter/MODEL_CARD.md"]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(text):
    return [link for link in re.findall(r"\]\(([^)]+)\)", text) if "://" not in link]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_its_target(page):
    def is_broken(link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        return not target.exists() or (anchor and anchor not in anchors(target))

    assert not list(filter(is_broken, links(prose(page))))


def test_the_readme_lists_every_page():
    listed = links(prose(ROOT / "README.md").partition("## Manual")[2])
    assert {f"docs/{page.name}" for page in ROOT.glob("docs/*.md")} <= set(listed)


def test_one_run_is_explained_in_at_most_twelve_files():
    walk = prose(ROOT / "docs" / "architecture.md").partition("## One run")[2].partition("\n## ")[0]
    assert 0 < len(links(walk)) <= 12
