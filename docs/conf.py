"""The settings of `make docs`, which builds the manual into a site that works offline."""

import re
from importlib import import_module
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PACKAGES = (
    "glucofed",
    "glucofed.models",
    "glucofed.features",
    "glucofed.strategies",
    "glucofed_simulations",
    "glucofed_server",
    "glucofed_client",
)
# Of these classes, only what your own code gives or calls is public.
MEMBERS = {
    "Client": "train, change_to",
    "FedAvg": "client_update, server_update",
    "KnotNetwork": "knots",
    "LocalForecaster": "initial_parameters, fit, predict_change, with_parameters",
    "NetworkForecaster": "features, build",
    **dict.fromkeys(("NetworkSettings", "Server", "Settings")),
}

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


def contents(readme: str) -> str:
    """The site's menu, from the README's table of pages."""
    sections: dict[str, list[str]] = {}
    for reader, page in re.findall(r"^\|(?: \*\*(.+?)\*\*)? \| \[.+?\]\((.+?)\.md\)", readme, re.MULTILINE):
        pages = sections.setdefault(reader, []) if reader else [*sections.values()][-1]
        pages.append(page)
    sections["About"] = ["CHANGELOG", "SECURITY", "shared/glucofed/starter/MODEL_CARD"]
    sections["Developers"].append("tests/release/README")
    trees = (f"```{{toctree}}\n:hidden:\n:caption: {name}\n\n" + "\n".join(each) for name, each in sections.items())
    return "".join(f"\n{tree}\n```\n" for tree in trees)


def reference() -> str:
    """Every public name, from its docstring."""
    text = ""
    for package in map(import_module, PACKAGES):
        text += f"\n## `{package.__name__}`\n\n```{{eval-rst}}\n"
        for name in sorted(package.__all__, key=str.casefold):
            item, members = getattr(package, name), MEMBERS.get(name, "")
            kind = "autoclass" if isinstance(item, type) else "autofunction" if callable(item) else "py:data"
            text += f".. {kind}:: {package.__name__}.{name}\n"
            text += f"   :members: {members}\n\n" if kind == "autoclass" and members is not None else "\n"
        text += "```\n"
    return text


def extend_page(app: Any, page: str, source: list[str]) -> None:
    # A site can offer a file for download, but no folder.
    def without_folder(link: re.Match[str]) -> str:
        return link[1] if ((ROOT / page).parent / link[2]).is_dir() else link[0]

    source[0] = re.sub(r"\[([^]]+)\]\(([\w./-]+)\)", without_folder, source[0])
    if page == "README":
        source[0] += contents(source[0])
    elif page == "docs/reference":
        source[0] += reference()


def setup(app: Any) -> None:
    app.connect("source-read", extend_page)
