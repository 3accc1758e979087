#!/usr/bin/env python3
"""Compare the throughput of a query that rejects 1% of its rows with that of one that rejects none.

Each query reads a file of JSON lines in one batch and sums an expression by key. The rows that fail
in `chr` are found by halving, and the others by a pass over a column. The exit status is 1 if an
answer is wrong or a query keeps under half its throughput.
"""

import os
import sys
import time
from pathlib import Path
from statistics import median

from harness import command
from harness.model import RaceError
from harness.report import figure, heading, line
from harness.server import Server

RUNS = 15
KEYS = 1000
BAD_EVERY = 100
LEAST_KEPT = 0.5
EXPRESSIONS = {
    "cast": "CAST(amount AS BIGINT)",
    "division": "7 / divisor",
    "overflow": "factor * 7",
    "to_date": "CAST(extract(day FROM to_date(day, 'YYYY-MM-DD')) AS BIGINT)",
    "chr": "ascii(chr(factor)) + 6",
}


def write_rows(path: Path, rows: int, has_bad_rows: bool) -> None:
    """Write rows for which each expression gives 7, or else all of them fail."""
    sound = '"amount": "7", "divisor": 1, "factor": 1, "day": "2026-03-07"'
    with path.open("w") as file:
        for row in range(rows):
            values = sound
            if has_bad_rows and row % BAD_EVERY == 0:
                values = (
                    f'"amount": "#{row}", "divisor": 0, "factor": {2**62 + row}, "day": "#{row}"'
                )
            file.write(f'{{"id": {row}, "k": {row % KEYS}, {values}}}\n')


def rate(binary: Path, scratch: Path, source: Path, expression: str, rows: int, bad: int) -> float:
    """Return the median rows a second over some batches, each of which reads `source`."""
    (scratch / "in").mkdir(parents=True)
    seconds = []
    with Server(binary, scratch, "--clock", "manual") as server:
        server.start()
        server.sql(f"""
            CREATE STREAM s (
              id BIGINT, k BIGINT, amount VARCHAR, divisor BIGINT, factor BIGINT, day VARCHAR)
            WITH (connector = 'files', path = 'in');
            CREATE QUERY q WITH (on_error = 'reject') AS
            SELECT sum(total) AS total
            FROM (SELECT k, sum({expression}) AS total FROM RUNNING(s) GROUP BY k)""")
        for run in range(RUNS):
            os.link(source, scratch / "in" / f"{run}.json")
            started = time.perf_counter()
            server.tick()
            seconds.append(time.perf_counter() - started)
        total = server.get("/v1/queries/q/result")["rows"][0]["total"]
        found = (total, server.get("/v1/queries/q")["failed_rows"])
    expected = (RUNS * 7 * (rows - bad), RUNS * bad)
    if found != expected:
        raise RaceError(f"the total and the rejected rows are {found}, and not {expected}")
    return rows / median(seconds)


def check(binary: Path, scratch: Path, rows: int) -> bool:
    """Run, print the result, and return whether the target is met."""
    sound, flawed = scratch / "sound.json", scratch / "flawed.json"
    write_rows(sound, rows, has_bad_rows=False)
    write_rows(flawed, rows, has_bad_rows=True)
    bad = len(range(0, rows, BAD_EVERY))
    print(heading(["failure"], ["M rows/s, none rejected", "M rows/s, 1% rejected", "kept"]))
    passed = True
    for name, expression in EXPRESSIONS.items():
        full = rate(binary, scratch / f"{name}-sound", sound, expression, rows, 0)
        rejecting = rate(binary, scratch / f"{name}-flawed", flawed, expression, rows, bad)
        print(line([name, figure(full / 1e6), figure(rejecting / 1e6), f"{rejecting / full:.0%}"]))
        passed &= rejecting >= LEAST_KEPT * full
    verdict = "Passed: each query keeps" if passed else "FAILED: not every query keeps"
    print(f"\n{verdict} at least half its throughput.")
    return passed


def main() -> bool:
    """Read the command line and run the check."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--rows", type=command.positive(int), default=10**6, metavar="N", help="(default: 1000000)"
    )
    args = parser.parse_args()
    return command.in_scratch(
        "rejection", args, lambda binary, scratch: check(binary, scratch, args.rows)
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
