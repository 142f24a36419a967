"""The `glucofed` command, as a user runs it."""

import io
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from unittest.mock import patch


def command(*arguments):
    return [sys.executable, "-m", "glucofed", *map(str, arguments)]


def glucofed_process(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600, **options)


def glucofed_cli(*arguments, cwd="."):
    """In this process, which saves the seconds of imports. It misses whatever a library writes past `sys.stderr`."""
    (script,) = entry_points(group="console_scripts", name="glucofed")
    code, argv = 0, ["glucofed", *map(str, arguments)]
    with (
        chdir(cwd),
        patch.object(sys, "argv", argv),
        redirect_stdout(io.StringIO()) as output,
        redirect_stderr(io.StringIO()) as errors,
    ):
        try:
            script.load()()
        except SystemExit as stop:
            code = stop.code or 0
    return subprocess.CompletedProcess(argv, code, output.getvalue(), errors.getvalue())
