"""What importing the package does."""

import pytest

import tokenweir
from tests.support.commands import ROOT, python


def test_importing_starts_no_thread_and_loads_nothing_heavy():
    source = """
import sys, threading
from tokenweir import *
heavy = {"fastapi", "genai_prices", "httpx2", "openai", "pydantic", "redis", "rich", "tiktoken", "typer"}
print(threading.active_count(), heavy & sys.modules.keys())
"""
    assert python(source).strip() == "1 set()"


@pytest.mark.parametrize("name", tokenweir.__all__)
def test_a_public_name_exists_and_is_in_the_reference(name):
    assert getattr(tokenweir, name)
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(tokenweir, "RateLimitter")
