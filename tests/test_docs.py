"""Every Python block in the README and docs, and every example, runs as it is printed."""

import re

import pytest

from tests.support.commands import ROOT, python

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
BLOCKS = {
    f"{page.name}-{number}": block
    for page in sorted(PAGES)
    for number, block in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), 1)
}


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_runs(name, request, tmp_path):
    source = BLOCKS[name]
    if "redis://localhost:6379" in source:
        source = source.replace("redis://localhost:6379", request.getfixturevalue("own_server").url)
    if "for_request" in source:
        request.getfixturevalue("vocabularies")
    printed = python(source, cwd=tmp_path)
    for promised in re.findall(r"print\(.*\)  # (.*)", source):
        assert promised in printed


def test_the_demo_waits_refunds_and_ends_in_a_table():
    printed = python((ROOT / "examples" / "demo.py").read_text())
    waits = [float(seconds) for seconds in re.findall(r"waited ([\d.]+) s .* refunded \d+", printed)]
    assert len(waits) == 12
    assert max(waits) > 0.5
    assert re.search(r"acme\W+4\W", printed)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
