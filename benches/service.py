#!/usr/bin/env python3
"""Measure Tidemill as a service, with durability on and default settings.

latency  From the moment a POST is scheduled to the server-sent event with its rows, at a 10 ms
         interval and 500 POSTs of 100 rows a second. A late send counts against the server.
ingest   JSON in POSTs of 1,000 rows on 16 connections, until a running aggregate has counted it
         all, against `tidemill run` on the same rows in files. A short run understates the
         ratio, since the last rows wait up to a second for their batch.
cores    That `tidemill run`, confined to two cores and to one.
idle     The server's CPU time with 100 queries whose stream has gone quiet, at a 1 s interval.

The exit status is 1 if an answer is wrong or a target is missed.
"""

import argparse
import json
import math
import os
import random
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from harness import command, load
from harness.model import RaceError, progress
from harness.process import default_settings, measure
from harness.report import figure, heading, line
from harness.server import PATIENCE_SECONDS, Server

INTERVAL_MS = 10
POSTS_PER_SECOND = 500
LATENCY_ROWS = 100
# Enough that a send waits for an earlier answer only when the target is missed anyway.
LATENCY_CONNECTIONS = 32
INGEST_ROWS = 1_000
INGEST_CONNECTIONS = 16
FILE_ROWS = 100_000
IDLE_QUERIES = 100
MOST_INTERVALS = 2.5
LEAST_INGEST = 0.5
LEAST_SPEEDUP = 1.7
MOST_IDLE_PERCENT = 2

COUNTRIES = ["br", "de", "fr", "gb", "in", "jp", "nl", "us"]
STREAM = "CREATE STREAM s (id BIGINT, url VARCHAR, country VARCHAR, amount BIGINT, ts TIMESTAMP)"
TOTALS = "SELECT country, count(*) AS n, sum(amount) AS total FROM {} GROUP BY country"
QUERY = f"CREATE QUERY q AS {TOTALS.format('RUNNING(s)')}"
IDLE_INPUTS = ["s", "RUNNING(s)", "SLIDING(s, '1 minute')"]

Row = dict[str, Any]
# The count and the sum for each country.
Totals = dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Figure:
    """A row of the table. One with no target is there to explain another."""

    name: str
    value: float
    target: str = ""
    is_met: bool = True


def clicks(ids: Iterable[int]) -> list[Row]:
    """Make up a row for each id, the same in every call."""
    dice = random.Random(0)
    return [
        {
            "id": number,
            "url": f"https://shop.example/item/{dice.randrange(10_000)}",
            "country": dice.choice(COUNTRIES),
            "amount": dice.randrange(1_000),
            "ts": f"2026-01-01T00:00:00.{dice.randrange(1_000):03}Z",
        }
        for number in ids
    ]


def encode(rows: Iterable[Row]) -> bytes:
    """Write JSON lines."""
    return "".join(json.dumps(row, separators=(",", ":")) + "\n" for row in rows).encode()


def verify(what: str, result: Iterable[Row], rows: list[Row], copies: int) -> None:
    """Insist that the result ends with the TOTALS of so many copies of the rows."""
    wanted: Totals = {}
    for row in rows:
        count, total = wanted.get(row["country"], (0, 0))
        wanted[row["country"]] = count + copies, total + copies * row["amount"]
    found = {row["country"]: (row["n"], row["total"]) for row in result}
    if found != wanted:
        raise RaceError(f"{what} should give {wanted}, but gave {found}")


def run_files(binary: Path, scratch: Path, rows: list[Row], copies: int, cores: set[int]) -> float:
    """Return the rows a second of a whole `tidemill run` on these cores, from a fresh state."""
    (inbox := scratch / "run" / "in").mkdir(parents=True)
    (inbox / "0.json").write_bytes(encode(rows))
    # Links, so that no write-back of the input competes with the run.
    for copy in range(1, copies):
        (inbox / f"{copy}.json").hardlink_to(inbox / "0.json")
    (script := inbox.with_name("script.sql")).write_text(
        f"{STREAM} WITH (connector = 'files', format = 'json', path = 'in');\n{QUERY};\n"
        "CREATE SINK out FROM q WITH (connector = 'files', format = 'json', path = 'out');\n"
    )
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        run = measure([binary, "run", script, "--data", "data"], inbox.parent, default_settings())
    finally:
        os.sched_setaffinity(0, allowed)
    files = inbox.parent.glob("out/[!._]*")
    result = [json.loads(text) for file in files for text in file.read_text().splitlines()]
    verify("the files", sorted(result, key=lambda row: row["n"]), rows, copies)
    shutil.rmtree(inbox.parent)
    return len(rows) * copies / run.seconds


def latency(binary: Path, scratch: Path, args: argparse.Namespace) -> Iterator[Figure]:
    """Time each POST from its place in the schedule, leaving out a first second of warming up."""
    count, dice = math.ceil((1 + args.seconds) * POSTS_PER_SECOND), random.Random(0)
    template = encode(clicks([-1] * LATENCY_ROWS))
    posts = [load.request("s", template.replace(b":-1,", b":%d," % n)) for n in range(count)]
    waits: dict[int, float] = {}
    flags = ["--batch-interval", f"{INTERVAL_MS}ms"]
    with Server(binary, scratch, *flags) as server:
        server.start()
        server.sql(f"{STREAM}; CREATE QUERY q AS SELECT id, count(*) AS n FROM s GROUP BY id")
        started = time.monotonic() + 0.25
        # Anywhere in its slot, so that the schedule does not keep step with the batches.
        due = [started + (n + dice.random()) / POSTS_PER_SECOND for n in range(count)]
        plan = list(zip(due, posts, strict=True))
        with server.connect() as feed, load.sending(server, plan, LATENCY_CONNECTIONS) as senders:
            for arrived, rows in load.events(feed, "q"):
                for row in rows:
                    if row["n"] != LATENCY_ROWS or row["id"] in waits:
                        raise RaceError(f"a POST was split or repeated: {row}")
                    waits[row["id"]] = (arrived - due[row["id"]]) * 1000
                if len(waits) == count or arrived > due[-1] + PATIENCE_SECONDS:
                    break
            for sender in senders:
                sender.result()
    if len(waits) < count:
        raise RaceError(f"{count - len(waits)} POSTs never came out as events")
    ranked = sorted(waits[n] for n in range(POSTS_PER_SECOND, count))
    tail, most = ranked[math.ceil(0.99 * len(ranked)) - 1], MOST_INTERVALS * INTERVAL_MS
    yield Figure("POST to event, median ms", median(ranked))
    yield Figure("POST to event, 99th percentile ms", tail, f"at most {most:g}", tail <= most)


def ingest(binary: Path, scratch: Path, args: argparse.Namespace) -> Iterator[Figure]:
    """Send the rows as fast as they are accepted, and then read them from files."""
    rows, copies = clicks(range(FILE_ROWS)), args.rows // FILE_ROWS
    bodies = (encode(rows[n : n + INGEST_ROWS]) for n in range(0, FILE_ROWS, INGEST_ROWS))
    plan = [(0.0, load.request("s", body)) for body in bodies] * copies
    with Server(binary, scratch) as server:
        server.start()
        server.sql(f"{STREAM}; {QUERY}")
        started = time.monotonic()
        with load.sending(server, plan, INGEST_CONNECTIONS) as senders:
            refusals = sum(sender.result() for sender in senders)
        acknowledged = time.monotonic()
        result: list[Row] = []
        while sum(row["n"] for row in result) < args.rows:
            if time.monotonic() > acknowledged + PATIENCE_SECONDS:
                break
            time.sleep(0.01)
            result = server.get("/v1/queries/q/result")["rows"]
        rate = args.rows / (time.monotonic() - started)
    verify("the POSTs", result, rows, copies)
    # The log's write-back would slow the other side.
    shutil.rmtree(server.data)
    cpus = os.sched_getaffinity(0)
    files = median(run_files(binary, scratch, rows, copies, cpus) for _ in range(args.runs))
    yield Figure("HTTP, rows/s acknowledged", args.rows / (acknowledged - started))
    yield Figure("HTTP, rows/s through the query", rate)
    yield Figure("HTTP, % of POSTs refused and sent again", 100 * refusals / (refusals + len(plan)))
    yield Figure("`files`, rows/s through the query", files)
    ratio = rate / files
    yield Figure("HTTP against `files`", ratio, f"at least {LEAST_INGEST}", ratio >= LEAST_INGEST)


def cores(binary: Path, scratch: Path, args: argparse.Namespace) -> Iterator[Figure]:
    """Alternate between one core and two, so that a drift in the machine's speed hits both."""
    if len(cpus := sorted(os.sched_getaffinity(0))) < 2:
        raise RaceError("`cores` needs two cores")
    rows, copies = clicks(range(FILE_ROWS)), args.rows // FILE_ROWS
    pairs = [
        [run_files(binary, scratch, rows, copies, set(cpus[:count])) for count in (1, 2)]
        for _ in range(args.runs)
    ]
    one, two = (median(rates) for rates in zip(*pairs, strict=True))
    yield Figure("one core, rows/s", one)
    yield Figure("two cores, rows/s", two)
    ratio = two / one
    yield Figure(
        "two cores against one", ratio, f"at least {LEAST_SPEEDUP}", ratio >= LEAST_SPEEDUP
    )


def idle(binary: Path, scratch: Path, args: argparse.Namespace) -> Iterator[Figure]:
    """Give every query some state, and then leave the server alone."""
    rows, names = clicks(range(INGEST_ROWS)), [f"q{n}" for n in range(IDLE_QUERIES)]
    with Server(binary, scratch) as server:
        server.start()
        server.sql(STREAM)
        for n, name in enumerate(names):
            server.sql(f"CREATE QUERY {name} AS {TOTALS.format(IDLE_INPUTS[n % len(IDLE_INPUTS)])}")
        csv = [rows[0].keys(), *(map(str, row.values()) for row in rows)]
        server.post("s", "".join(",".join(cells) + "\n" for cells in csv).encode(), wait=True)
        # Past the first empty batch, in which results still change.
        time.sleep(1.5)
        started, spent = time.monotonic(), server.cpu_seconds()
        time.sleep(args.seconds)
        percent = 100 * (server.cpu_seconds() - spent) / (time.monotonic() - started)
        for name in names:
            # A query that has stopped would cost nothing.
            if (status := server.get(f"/v1/queries/{name}"))["state"] != "running":
                raise RaceError(f"{name} should be running, but is {status}")
            verify(name, server.get(f"/v1/queries/{name}/result?nonempty=true")["rows"], rows, 1)
    title = f"{IDLE_QUERIES} idle queries, % of a core"
    yield Figure(title, percent, f"under {MOST_IDLE_PERCENT}", percent < MOST_IDLE_PERCENT)


MEASURES = {"latency": latency, "ingest": ingest, "cores": cores, "idle": idle}


def check(binary: Path, scratch: Path, args: argparse.Namespace) -> bool:
    """Run, print the results, and return whether every target is met."""
    table, missed = [], []
    for name in dict.fromkeys(args.measures):
        progress(f"measuring {name}")
        (folder := scratch / name).mkdir()
        for found in MEASURES[name](binary, folder, args):
            table.append(line([found.name, figure(found.value), found.target]))
            missed += [name] * (not found.is_met)
    print(heading(["measure"], ["figure", "target"]), *table, sep="\n")
    print(f"\nFAILED: {', '.join(missed)}." if missed else "\nPassed.")
    return not missed


def main() -> bool:
    """Read the command line and run the check."""
    parser, whole = command.parser(__doc__), command.positive(int)
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    # The default spans a checkpoint.
    parser.add_argument("--seconds", type=whole, default=10, help="of latency, idle (default: 10)")
    parser.add_argument(
        "--rows", type=whole, default=10**7, help="of ingest, cores (default: 10000000)"
    )
    parser.add_argument("--runs", type=whole, default=3, help="of each `tidemill run` (default: 3)")
    args = parser.parse_args()
    if args.rows % FILE_ROWS:
        parser.error(f"--rows must be a multiple of {FILE_ROWS}")
    return command.in_scratch("service", args, lambda binary, scratch: check(binary, scratch, args))


if __name__ == "__main__":
    sys.exit(command.status(main))
