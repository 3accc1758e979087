#!/usr/bin/env python3
"""Time a restart with a large state: from the start of the process to its first finished batch.

A running aggregate is loaded with keys. Then, five times over, the server takes a checkpoint,
gets `kill -9`, starts again and runs a batch that updates one stored key. The operating system's
file cache stays warm. A last batch updates every key, to show that all the state came back.
The exit status is 1 if an answer is wrong or the median is not under a second.
"""

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from harness import command
from harness.model import RaceError, progress
from harness.report import figure, heading, line
from harness.server import Server

RUNS = 5
TARGET_SECONDS = 1.0
ROWS_PER_REQUEST = 100_000
SCRIPT = """
CREATE STREAM s (k BIGINT, v BIGINT);
CREATE QUERY changed AS
SELECT count(*) AS keys, sum(n) AS n, sum(total) AS total
FROM CHANGES((SELECT k, count(*) AS n, sum(v) AS total FROM RUNNING(s) GROUP BY k))
WHERE _op = 'insert';
"""


def run_batch(server: Server, keys: Sequence[int]) -> None:
    """Give each key one row. Its value depends on the key, so a key's total tells it apart."""
    for start in range(0, len(keys), ROWS_PER_REQUEST):
        rows = "".join(f"{key},{key + 1}\n" for key in keys[start : start + ROWS_PER_REQUEST])
        server.post("s", f"k,v\n{rows}".encode())
    server.tick()


def verify(server: Server, keys: Sequence[int], counts: list[int]) -> None:
    """Add the latest batch to `counts`, the rows so far by key, and compare the query's answer."""
    for key in keys:
        counts[key] += 1
    expected = {
        "keys": len(keys),
        "n": sum(counts[key] for key in keys),
        "total": sum(counts[key] * (key + 1) for key in keys),
    }
    found = server.get("/v1/queries/changed/result")["rows"]
    if found != [expected]:
        raise RaceError(f"the state is wrong: expected {[expected]}, found {found}")


def check(binary: Path, scratch: Path, size: int) -> bool:
    """Run, print the result, and return whether the target is met."""
    counts, seconds = [0] * size, []
    with Server(binary, scratch, "--clock", "manual") as server:
        server.start()
        server.sql(SCRIPT)
        run_batch(server, range(size))
        verify(server, range(size), counts)
        for run in range(RUNS):
            server.sql("CHECKPOINT")
            server.kill()
            key = [size * run // RUNS]
            started = time.perf_counter()
            server.start()
            run_batch(server, key)
            seconds.append(time.perf_counter() - started)
            verify(server, key, counts)
            progress(f"restart {run + 1} of {RUNS}: {seconds[-1]:.3f} s")
        run_batch(server, range(size))
        verify(server, range(size), counts)

    print(heading([], ["keys", "median seconds", "fastest", "slowest"]))
    print(
        line(
            [f"{size:,}", *(figure(pick) for pick in (median(seconds), min(seconds), max(seconds)))]
        )
    )
    passed = median(seconds) < TARGET_SECONDS
    verdict = "Passed: the median is" if passed else "FAILED: the median is not"
    print(f"\n{verdict} under {TARGET_SECONDS:g} s. All the state came back.")
    return passed


def main() -> bool:
    """Read the command line and run the check."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--keys", type=command.positive(int), default=10**6, metavar="N", help="(default: 1000000)"
    )
    args = parser.parse_args()
    return command.in_scratch(
        "restart", args, lambda binary, scratch: check(binary, scratch, args.keys)
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
