"""The `glucofed` command, as a user runs it."""

import subprocess
import sys


def command(*arguments):
    return [sys.executable, "-m", "glucofed", *map(str, arguments)]


def glucofed_cli(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600, **options)
