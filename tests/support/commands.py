"""Runs the command line and small programs as users do: in another process."""

import os
import pty
import subprocess
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]


def tokenweir(*arguments, **environment):
    command = [sys.executable, "-m", "tokenweir", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=os.environ | environment, timeout=100)


def on_terminal(*arguments, columns=120):
    """What the command prints to a terminal."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"COLUMNS": str(columns), "TERM": "xterm", "NO_COLOR": "1"}
    command = [sys.executable, "-m", "tokenweir", *map(str, arguments)]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    return shown.decode()


def start_python(source, *arguments, **options):
    command = [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment, **options)


def python(source, *arguments, expect=0, **options):
    """Run to the end, and return what was printed."""
    with start_python(source, *arguments, stderr=subprocess.PIPE, **options) as process:
        try:
            printed, complaints = process.communicate(timeout=100)
        finally:
            process.kill()
    assert process.returncode == expect, complaints
    return printed


def assert_usage_error(result, *phrases):
    assert result.returncode == 2, result.stderr
    assert result.stderr.count("\n") == 1, result.stderr
    for phrase in phrases:
        assert phrase in result.stderr
