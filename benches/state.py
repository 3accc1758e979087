#!/usr/bin/env python3
"""Show that a batch costs what changed, whatever the size of the state.

Each workload is loaded with 40,000 keys and with 4 million, on a real server with the manual clock.
Then it runs batches of 5,000 rows on random keys. A batch is timed from the tick to its answer, and
the mean is taken, so it includes the log's sync, checkpoints and the occasional copy of a table.
`expiry` instead writes 5,000 new keys in each batch, while the `ttl` removes as many.

Bytes a key are given twice: as the query's status counts them, and as the growth of the server's
resident memory from the small state to the large one. Lookups of random keys alternate with
`/healthz` on one connection. The exit status is 1 if an answer is wrong or a target is missed.
"""

import random
import socket
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median

from harness import command
from harness.model import RaceError, progress
from harness.report import figure, heading, line
from harness.server import Server

BATCH_ROWS = 5_000
SMALL_KEYS = 40_000
LOAD_ROWS = 100_000
LOOKUPS = 5_000
MOST_RATIO = 2.0
MOST_BYTES = 64
# The allocator gives freed memory back after a moment.
SETTLE_SECONDS = 3

TOTALS = "SELECT k, count(*) AS n, sum(v) AS total FROM RUNNING(s) GROUP BY k"
QUERY = "CREATE QUERY q WITH (remember = '1s') AS "
MERGE = (
    "CREATE TABLE t (k BIGINT PRIMARY KEY, n BIGINT, total BIGINT) WITH (ttl = '{ttl}');"
    f"{QUERY} MERGE INTO t USING s ON t.k = s.k "
    "WHEN MATCHED THEN UPDATE SET n = n + 1, total = total + v "
    "WHEN NOT MATCHED THEN INSERT VALUES (s.k, 1, v)"
)


@dataclass(frozen=True)
class Workload:
    """A query `q` on the stream `s`."""

    sql: str
    # How many rows the result must have, for each key that the batch has.
    rows_per_key: int = 2
    # Whether its state is a key with two 64-bit values.
    is_plain: bool = True
    # What can be looked up by key.
    lookup: str | None = None


WORKLOADS = {
    "aggregate": Workload(f"{QUERY} SELECT * FROM CHANGES(({TOTALS}))"),
    "result": Workload(f"{QUERY} {TOTALS}", rows_per_key=0, is_plain=False, lookup="q"),
    "merge": Workload(MERGE.format(ttl="1 day"), lookup="t"),
    "expiry": Workload(MERGE),
    "join": Workload(
        f"{QUERY} SELECT * FROM CHANGES((SELECT k, total, v FROM ({TOTALS}) "
        "JOIN RUNNING(other) USING (k)))",
        is_plain=False,
    ),
    "top": Workload(f"{QUERY} {TOTALS} ORDER BY total DESC, k LIMIT 10", rows_per_key=0),
}


@dataclass(frozen=True)
class Cost:
    """One workload at one size."""

    batch_ms: float
    work_ms: float
    state_bytes: int
    resident_bytes: int
    # The median microseconds of a lookup and of `/healthz`.
    lookup: tuple[float, float] | None


def rows(keys: Sequence[int], dice: random.Random) -> bytes:
    """Write a row with a random value for each key."""
    return ("k,v\n" + "".join(f"{key},{dice.randrange(1, 1000)}\n" for key in keys)).encode()


def exchange(connection: socket.socket, request: bytes, wanted: bytes) -> float:
    """Send a request and return the microseconds until its answer, which must have `wanted`."""
    started = time.perf_counter()
    connection.sendall(request)
    answer = connection.recv(65536)
    seconds = time.perf_counter() - started
    if wanted not in answer:
        raise RaceError(f"{request!r} was answered with {answer!r}")
    return seconds * 1e6


def time_lookups(server: Server, name: str, keys: int) -> tuple[float, float]:
    """Return the medians for a lookup and for `/healthz`."""
    lookups, checks = [], []
    with server.connect() as connection:
        for key in random.Random(1).choices(range(keys), k=LOOKUPS):
            sql = f"SELECT * FROM {name} WHERE k = {key}"
            post = f"POST /v1/sql HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(sql)}\r\n\r\n"
            lookups.append(exchange(connection, (post + sql).encode(), b'[{"k":%d,' % key))
            get = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
            checks.append(exchange(connection, get, b'"ok"'))
    return median(lookups), median(checks)


def measure(server: Server, name: str, keys: int, batches: int) -> Cost:
    """Load `keys` keys, and time `batches` batches."""
    workload, dice, expires = WORKLOADS[name], random.Random(0), name == "expiry"
    for stream in ("s", "other"):
        server.sql(f"CREATE STREAM {stream} (k BIGINT, v BIGINT) WITH (remember = '1s')")
    server.sql(workload.sql.replace("{ttl}", f"{keys // BATCH_ROWS - 1} seconds"))
    step = BATCH_ROWS if expires else LOAD_ROWS
    for first in range(0, keys, step):
        for stream in ("s", "other") if name == "join" else ("s",):
            server.post(stream, rows(range(first, min(first + step, keys)), dice))
        server.tick()
    server.sql("CHECKPOINT")
    whole, work = [], []
    for first in range(keys, keys + batches * BATCH_ROWS, BATCH_ROWS):
        fresh = range(first, first + BATCH_ROWS)
        server.post("s", rows(fresh if expires else dice.sample(range(keys), BATCH_ROWS), dice))
        started = time.perf_counter()
        server.tick()
        whole.append((time.perf_counter() - started) * 1000)
        status = server.get("/v1/queries/q")
        work.append(status["latest_batch"]["processing_ms"])
        wanted = workload.rows_per_key * BATCH_ROWS or (10 if name == "top" else keys)
        if status["latest_batch"]["output_rows"] != wanted or status["state_keys"] < keys:
            raise RaceError(f"{name} should have {keys} keys and {wanted} rows, but is {status}")
    server.sql("CHECKPOINT")
    time.sleep(SETTLE_SECONDS)
    server.tick()
    resident, state = server.resident_bytes(), server.get("/v1/queries/q")["state_bytes"]
    lookup = time_lookups(server, workload.lookup, keys) if workload.lookup else None
    return Cost(mean(whole), mean(work), state, resident, lookup)


def check(binary: Path, scratch: Path, names: Sequence[str], keys: int, batches: int) -> bool:
    """Run, print the results, and return whether every target is met."""
    table, lookups, missed = [], [], []
    for name in names:
        costs = []
        for size in (SMALL_KEYS, keys):
            (folder := scratch / f"{name}-{size}").mkdir()
            with Server(binary, folder, "--clock", "manual") as server:
                server.start()
                costs.append(measure(server, name, size, batches))
            progress(f"{name} on {size:,} keys: {costs[-1].batch_ms:.2f} ms")
        small, large = costs
        ratio, counted = large.batch_ms / small.batch_ms, large.state_bytes / keys
        resident = (large.resident_bytes - small.resident_bytes) / (keys - SMALL_KEYS)
        figures = [small.batch_ms, large.batch_ms, ratio, small.work_ms, large.work_ms]
        table.append(line([f"`{name}`", *map(figure, [*figures, counted, resident])]))
        if ratio > MOST_RATIO:
            missed.append(f"the ratio of {name}")
        if WORKLOADS[name].is_plain and max(counted, resident) > MOST_BYTES:
            missed.append(f"the bytes a key of {name}")
        if large.lookup:
            slower = large.lookup[0] / large.lookup[1]
            lookups.append(line([f"`{name}`", *map(figure, [*large.lookup, slower])]))
            missed += [f"the lookup of {name}"] * (slower > MOST_RATIO)
    sizes = [f"{size:,} keys" for size in (SMALL_KEYS, keys)]
    titles = [*(f"ms on {size}" for size in sizes), "ratio", *(f"query ms on {s}" for s in sizes)]
    print(heading(["workload"], [*titles, "state bytes a key", "resident bytes a key"]))
    print(*table, "", sep="\n")
    print(heading(["lookup in"], ["µs", "`/healthz` µs", "ratio"]), *lookups, sep="\n")
    print(f"\nFAILED: {', '.join(missed)}." if missed else "\nPassed.")
    return not missed


def main() -> bool:
    """Read the command line and run the check."""
    parser, whole = command.parser(__doc__), command.positive(int)
    parser.add_argument("--keys", type=whole, default=4 * 10**6, help="(default: 4000000)")
    parser.add_argument("--batches", type=whole, default=1000, help="(default: 1000)")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    args = parser.parse_args()
    if args.keys <= SMALL_KEYS or args.keys % BATCH_ROWS:
        parser.error(f"--keys must be a multiple of {BATCH_ROWS} above {SMALL_KEYS}")
    return command.in_scratch(
        "state",
        args,
        lambda binary, scratch: check(binary, scratch, args.workloads, args.keys, args.batches),
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
