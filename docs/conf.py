"""The settings of `make docs`, which builds the manual into a site that works offline."""

import re
import sys
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "docs"))

import reference  # noqa: E402

project, version = "glucofed", installed_version("glucofed")
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "shared/glucofed/starter/*.md", "tests/release/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order, autodoc_class_signature = "none", "bysource", "mixed"
default_role = "code"
html_theme, html_title = "furo", f"glucofed {version}"
html_show_copyright = html_copy_source = False
html_additional_pages = {"index": "index.html"}
templates_path = ["templates"]


def menu(readme: str) -> str:
    """The site's menu, from the README's table of pages."""
    sections: dict[str, list[str]] = {}
    for reader, page in re.findall(r"^\|(?: \*\*(.+?)\*\*)? \| \[.+?\]\((.+?)\.md\)", readme, re.MULTILINE):
        pages = sections.setdefault(reader, []) if reader else [*sections.values()][-1]
        pages.append(page)
    sections["About"] = ["CHANGELOG", "SECURITY", "shared/glucofed/starter/MODEL_CARD"]
    sections["Developers"].append("tests/release/README")
    trees = (f"```{{toctree}}\n:hidden:\n:caption: {name}\n\n" + "\n".join(pages) for name, pages in sections.items())
    return "".join(f"\n{tree}\n```\n" for tree in trees)


def extend_page(app: Any, page: str, source: list[str]) -> None:
    # A site can offer a file for download, but no folder.
    def without_folder(link: re.Match[str]) -> str:
        return link[1] if ((ROOT / page).parent / link[2]).is_dir() else link[0]

    source[0] = re.sub(r"\[([^]]+)\]\(([\w./-]+)\)", without_folder, source[0])
    if page == "README":
        source[0] += menu(source[0])
    elif page == "docs/getting-started":
        source[0] += reference.commands()
    elif page == "docs/simulate":
        source[0] += reference.settings("Settings of a run", "run", "simulation", "deployment", "privacy/*")
        source[0] += reference.settings("Settings of the studies", "studies", "study/*")
        source[0] += reference.settings("Settings of the presets", "preset/*", "preset/*/*")
    elif page == "docs/models":
        source[0] += reference.settings("Settings of the models", "model/common/*", "model/*")
        source[0] += reference.settings("Settings of the strategies", "strategy/*")
    elif page == "docs/python":
        source[0] += reference.python_names()


def setup(app: Any) -> None:
    app.connect("source-read", extend_page)
