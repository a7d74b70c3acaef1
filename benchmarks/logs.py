"""`tokenweir logs` against ccusage on 500 MB of made-up logs. Run as `python -m benchmarks.logs [CCUSAGE]`.

CCUSAGE is the path of that program, from `npm install ccusage@20`.
"""

import csv
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.measure import machine, row
from tests.support import logs, sdks

SOURCE = 'def handle(self, request):\n    """Answer one request."""\n    return self.routes["/"](request)\n' * 4_000


def write_logs(home, megabytes, padding):
    """Half Claude Code and half Codex. Each call has a few short rows and a tool's output of about 6 kB."""
    dice, calls, written, truth = random.Random(1), 0, 0, 0
    while written < megabytes * 1e6:
        session, at = str(uuid.UUID(int=dice.getrandbits(128))), datetime(2026, 5, dice.randint(1, 28), tzinfo=UTC)
        claude, codex, total = [], logs.thread(session), 0
        for _ in range(200):
            at += timedelta(seconds=20)
            when = {"timestamp": at.isoformat(timespec="milliseconds").replace("+00:00", "Z")}
            output = SOURCE[: round(dice.expovariate(1 / 6_000)) * padding]
            id, tokens = f"msg_{dice.getrandbits(96):x}", dice.randint(1_000, 90_000)
            envelope = when | {
                "uuid": str(uuid.uuid4()),
                "version": "2.1.0",
                "sessionId": session,
                "isSidechain": False,
            }
            claude += [logs.reply(id, 0, n, session, f"req_{id}", text=SOURCE[:300]) | envelope for n in (2, 300)]
            result = {"role": "user", "content": [{"type": "tool_result", "content": output}]}
            claude.append({"type": "user", "message": result} | envelope)
            total += tokens
            codex.append(
                when | {"type": "response_item", "payload": {"type": "function_call", "arguments": SOURCE[:300]}}
            )
            codex.append(
                when | {"type": "response_item", "payload": {"type": "function_call_output", "output": output}}
            )
            codex.append(logs.counter(0, total, tokens) | when)
        for path, rows in (
            (f".claude/projects/p/{session}", claude),
            (f".codex/sessions/2026/05/01/rollout-{session}", codex),
        ):
            file = home / f"{path}.jsonl"
            file.parent.mkdir(parents=True, exist_ok=True)
            written += file.write_text("".join(json.dumps(entry, separators=(",", ":")) + "\n" for entry in rows))
        calls, truth = calls + 400, truth + total + 200 * 410
    return calls, truth


def run(command, home):
    """Seconds, the peak memory of its largest process in MB, and what it printed."""
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | {"HOME": str(home)})
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - started, usage.ru_maxrss / 1024, printed


def main():
    print(machine())
    ours = [sys.executable, "-m", "tokenweir", "logs", "all", "--sum-by", "day"]
    with ProcessPoolExecutor(1) as writer, tempfile.TemporaryDirectory() as scratch, sdks.scratch_home():
        home = Path(scratch)
        # Written elsewhere, since a child's peak memory starts from its parent's.
        calls, truth = writer.submit(write_logs, home / "a", 500, 1).result()
        commands = [ours, *([sys.argv[1], "daily", "--offline", "--json"] for _ in sys.argv[1:2])]
        rounds = [[run(command, home / "a") for command in commands] for _ in range(8)][1:]
        took = [statistics.median(result[0] for result in side) for side in zip(*rounds, strict=True)]
        counted = sum(int(line["total_tokens"]) for line in csv.DictReader(rounds[0][0][2].splitlines()))
        row(
            f"500 MB, {calls:,} calls",
            f"{took[0]:.2f} s",
            "",
            f"{rounds[0][0][1]:.0f} MB; {counted:,} of {truth:,} tokens",
        )
        if len(took) > 1:
            theirs = json.loads(rounds[0][1][2])["totals"]["totalTokens"]
            detail = f"{took[1]:.2f} s, {rounds[0][1][1]:.0f} MB; {theirs:,} tokens"
            row("over ccusage", f"{took[0] / took[1]:.2f}x", "2x", detail)
        calls, _ = writer.submit(write_logs, home / "b", 500, 10).result()
        row(
            f"500 MB, {calls:,} calls", "{:.2f} s".format(*(result := run(ours, home / "b"))), "", f"{result[1]:.0f} MB"
        )


if __name__ == "__main__":
    main()
