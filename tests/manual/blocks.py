"""The manual's pages, and the programs and commands in them."""

import re
import shlex
from dataclasses import dataclass

from tests.support.paths import ROOT

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# All that stands before the arguments: the command alone, by its path after sudo, or in a container.
LAUNCHER = re.compile(r"glucofed |.*/bin/glucofed |docker compose run (--\S+ )*\S+ |docker compose exec .*? glucofed ")


@dataclass(frozen=True)
class Command:
    line: str
    arguments: list[str]
    # What earlier lines of its block have exported.
    environment: dict[str, str]


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^ *```(\w*)\n(.*?)^ *```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands_in(shell_block):
    environment = {}
    for line in map(str.strip, shell_block.replace("\\\n", " ").splitlines()):
        launcher = LAUNCHER.match(line)
        if launcher:
            yield Command(line, shlex.split(line[launcher.end() :].removesuffix("&"), comments=True), environment)
        elif line.startswith("export "):
            environment = environment | dict(word.split("=", 1) for word in shlex.split(line, comments=True)[1:])


def steps(page):
    """The page's commands and the texts of its Python blocks, in order."""
    for language, text in blocks(page):
        if language == "python":
            yield text
        elif language == "sh":
            yield from commands_in(text)
