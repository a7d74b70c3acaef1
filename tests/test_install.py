"""Installs the package outside the checkout, as users do, and runs the main job."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.collector import Collector
from tests.support.commands import ROOT

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]

# Taken before each test replaces HOME, so that pip keeps its configuration and cache.
INSTALLER_ENVIRONMENT = dict(os.environ)

JOB = """
import sys
from tokenweir import *

backend = None
if sys.argv[1:]:
    import redis
    backend = SyncRedisBackendBuilder(redis.from_url(sys.argv[1]), key_prefix="job")
quotas = PerModelConfig(quotas=UsageQuotas.of(tpm=30_000))
with Telemetry() as telemetry, SyncRateLimiter(quotas, backend, telemetry=telemetry) as limiter:
    with limiter.reserve({"tokens": 4_000}, "gpt-4o", customer_id="acme") as call:
        call.set_actual_usage({"input_tokens": 400, "output_tokens": 100})
    assert 29_500 <= limiter.remaining(model="gpt-4o")[0].level
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pythons():
    """The supported interpreters at hand, oldest first."""
    candidates = [sys.executable, *(shutil.which(f"python3.{minor}") for minor in range(11, 20))]
    candidates += Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv").glob("versions/3.*/bin/python")
    found = {}
    for candidate in filter(None, candidates):
        printed = subprocess.run([candidate, "--version"], capture_output=True, text=True).stdout
        if (version := re.match(r"Python 3\.(\d+)\.\d+$", printed)) and int(version[1]) >= 11:
            found.setdefault(int(version[1]), candidate)
    return [found[minor] for minor in sorted(found)]


@pytest.fixture(scope="module")
def interpreters():
    found = pythons()
    return {"oldest": found[0], "newest": found[-1]}


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, env=INSTALLER_ENVIRONMENT)
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    return {"wheel": wheel.as_uri(), "sdist": sdist.as_uri(), "git": f"git+{ROOT.as_uri()}"}


@pytest.mark.parametrize(
    ("source", "python", "extras"),
    [
        ("wheel", "oldest", ""),
        ("wheel", "newest", "[all]"),
        ("sdist", "newest", ""),
        ("sdist", "oldest", "[redis]"),
        ("git", "oldest", ""),
        ("git", "newest", "[redis]"),
    ],
)
def test_the_main_job_runs(source, python, extras, sources, interpreters, redis_server, tmp_path):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    run(interpreters[python], "-m", "venv", "--without-pip", tmp_path / "venv")
    scripts = tmp_path / "venv" / "bin"
    requirement = f"tokenweir{extras} @ {sources[source]}"
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python"]
    run(*pip, "install", "--no-compile", requirement, env=INSTALLER_ENVIRONMENT)

    run(scripts / "python", "-c", JOB, *[redis_server.url] * bool(extras), cwd=tmp_path)
    report = run(scripts / "tokenweir", "report", "--group-by", "customer", cwd=tmp_path)
    assert re.search(r"^acme,1,.*,0\.002", report, re.MULTILINE)
    if extras == "[all]":
        with Collector("--sample", python=scripts / "python") as collector:
            assert [collector.http.get(path).status_code for path in ("/", "/static/dashboard.css")] == [200, 200]
    elif not extras:
        refused = subprocess.run([scripts / "tokenweir", "serve"], capture_output=True, text=True)
        assert "server" in refused.stderr
        assert "Traceback" not in refused.stderr
