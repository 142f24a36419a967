"""The manual's links lead somewhere, every page can be found, and its site has the generated reference."""

import re
import subprocess
import sys
from importlib import import_module

import pytest

from tests.packaging.test_public_names import PACKAGES
from tests.support.paths import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "shared/glucofed/starter/MODEL_CARD.md"]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(text):
    return [link for link in re.findall(r"\]\(([^)]+)\)", text) if "://" not in link]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def has_row(html, *cells):
    return " ".join(cells) in " ".join(re.sub(r"<[^>]+>", " ", html).split())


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


def test_the_manual_has_at_most_25000_words():
    assert sum(len(page.read_text().split()) for page in ROOT.glob("docs/*.md")) <= 25_000


def test_one_run_is_explained_in_at_most_twelve_files():
    walk = prose(ROOT / "docs" / "architecture.md").partition("## One run")[2].partition("\n## ")[0]
    assert 0 < len(links(walk)) <= 12


@pytest.mark.long
def test_the_site_builds_with_its_reference_and_fetches_nothing(tmp_path):
    arguments = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs", ROOT, tmp_path]
    built = subprocess.run([sys.executable, "-m", "sphinx", *arguments], capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    site = {page.stem: page.read_text() for page in tmp_path.glob("docs/*.html")}
    names = [f"{package}.{name}" for package in PACKAGES for name in import_module(package).__all__]
    assert not [name for name in names if f'id="{name}"' not in site["python"]]
    assert "Usage: glucofed site token add" in site["getting-started"]
    assert has_row(site["simulate"], "study.seeds", "3", "repeats, with seeds that count up")
    assert has_row(site["models"], "strategy.trim", "0.2", "the share of sites cut at each end")
    assert "scaffold" in (tmp_path / "searchindex.js").read_text() and (tmp_path / "index.html").exists()
    fetching = r"<(?:script|img|link)[^>]*(?:src|href)=.(?:https?:)?//|url\(.?(?:https?:)?//"
    assert not [
        file for file in (*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")) if re.search(fetching, file.read_text())
    ]
