#!/usr/bin/env python3
"""Compare the processor time of 1,000 small queries with that of 100.

All the queries read one stream, and each batch has 100 rows. Half of them filter the batch, and
half keep a running sum for each of 10 keys. The exit status is 1 if an answer is wrong, or if 10
times the queries take more than 11 times the processor time.
"""

import sys
from pathlib import Path
from statistics import median

from harness import command
from harness.model import RaceError
from harness.report import figure, heading, line
from harness.server import Server

FEW = 100
MANY = 1000
MOST_RATIO = 11.0
ROWS = 100
KEYS = 10
WARM_UP_BATCHES = 20
RUNS = 5


def definition(number: int) -> str:
    """Return the statement that creates a query. No two have the same text."""
    select = f"SELECT k, v + {number} AS v FROM s WHERE k = {number % KEYS}"
    if number % 2 == 1:
        select = f"SELECT k, sum(v + {number}) AS v FROM RUNNING(s) GROUP BY k"
    return f"CREATE QUERY q{number} AS {select}"


def check_answers(server: Server, queries: int, batches: int) -> None:
    """Compare each query's latest result with what the input gives."""
    for number in range(queries):
        rows = server.get(f"/v1/queries/q{number}/result")["rows"]
        found = sum(row["v"] for row in rows)
        counted_rows = ROWS * batches if number % 2 == 1 else ROWS // KEYS
        expected = counted_rows * (1 + number)
        if found != expected:
            raise RaceError(f"the rows of q{number} add up to {found}, and not {expected}")


def measure(binary: Path, scratch: Path, queries: int, batches: int) -> tuple[float, int]:
    """Return the processor seconds that a batch takes, and the threads that the server then has."""
    scratch.mkdir(parents=True)
    csv = ("k,v\n" + "".join(f"{row % KEYS},1\n" for row in range(ROWS))).encode()
    with Server(binary, scratch, "--clock", "manual") as server:
        server.start()
        server.sql("CREATE STREAM s (k BIGINT, v BIGINT)")
        server.sql(";".join(definition(number) for number in range(queries)))
        before = 0.0
        for batch in range(WARM_UP_BATCHES + batches):
            if batch == WARM_UP_BATCHES:
                before = server.cpu_seconds()
            server.post("s", csv)
            server.tick()
        seconds = server.cpu_seconds() - before
        threads = server.threads()
        check_answers(server, queries, WARM_UP_BATCHES + batches)
    return seconds / batches, threads


def check(binary: Path, scratch: Path, batches: int) -> bool:
    """Run, print the result, and return whether the target is met."""
    samples: dict[int, list[tuple[float, int]]] = {FEW: [], MANY: []}
    for run in range(RUNS):
        for queries, measured in samples.items():
            measured.append(measure(binary, scratch / f"{queries}-{run}", queries, batches))
    print(heading(["queries"], ["CPU ms a batch", "CPU µs a query", "threads"]))
    costs = {}
    for queries, measured in samples.items():
        cost = median(seconds for seconds, _ in measured)
        most_threads = max(threads for _, threads in measured)
        print(
            line(
                [str(queries), figure(cost * 1e3), figure(cost / queries * 1e6), str(most_threads)]
            )
        )
        costs[queries] = cost
    ratio = costs[MANY] / costs[FEW]
    verdict = "Passed" if ratio <= MOST_RATIO else "FAILED"
    print(f"\n{verdict}: {MANY} queries take {ratio:.1f} times the processor time of {FEW}.")
    return ratio <= MOST_RATIO


def main() -> bool:
    """Read the command line and run the check."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--batches", type=command.positive(int), default=200, metavar="N", help="(default: 200)"
    )
    args = parser.parse_args()
    return command.in_scratch(
        "many_queries", args, lambda binary, scratch: check(binary, scratch, args.batches)
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
