#!/usr/bin/env python3
"""Kill a loaded server again and again, and check that every acknowledged row came out once.

Clients POST rows with unique ids, and repeat each request under the same Idempotency-Key until
it is acknowledged. The server gets `kill -9` at random moments, some of them during start-up.
At the end it gets SIGTERM, and the ids are compared with a running total and with the files of
two Parquet sinks, which DuckDB reads by a plain glob. The exit status is 1 if they differ.
"""

import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from harness import command, install
from harness.model import RaceError, progress, quote
from harness.report import heading, line
from harness.server import PATIENCE_SECONDS, NoAnswerError, Server

CLIENTS = 4
# Each client's ids lie in a range of their own.
IDS_PER_CLIENT = 10**9
FLAGS = ["--batch-interval", "50ms", "--checkpoint-interval", "300ms"]
SCRIPT = """
CREATE STREAM events (id BIGINT, part BIGINT);
CREATE QUERY total AS SELECT count(*) AS n, sum(id) AS ids FROM RUNNING(events);
CREATE QUERY copied AS SELECT id, part FROM events;
CREATE SINK plain FROM copied WITH (connector = 'files', format = 'parquet', path = 'plain');
CREATE SINK rolled FROM copied WITH (connector = 'files', format = 'parquet', path = 'rolled',
    roll_interval = '1 second', partition_by = 'part');
"""
# With no suffix in the globs, a stray temporary file is read too, and fails the check.
SINKS = {"plain": "plain/[!._]*", "rolled": "rolled/part=*/[!._]*"}


@dataclass
class Receipts:
    """What one client was told."""

    acknowledged: list[range] = field(default_factory=list)
    repeated: int = 0


def send(server: Server, ids: range, wait: bool = False) -> None:
    """POST one request, whose key depends on its rows alone."""
    rows = "".join(f"{number},{number % 3}\n" for number in ids)
    server.post("events", f"id,part\n{rows}".encode(), key=f"from-{ids.start}", wait=wait)


def client(
    server: Server, number: int, seed: int, finish: threading.Event, abandon: threading.Event
) -> Receipts:
    """Send until told to finish, and leave no request in doubt."""
    chance, receipts = random.Random(f"{seed}/{number}"), Receipts()
    first = (number + 1) * IDS_PER_CLIENT
    while not finish.wait(chance.uniform(0, 0.02)):
        ids = range(first, first + chance.randint(1, 50))
        deadline, attempts = time.monotonic() + PATIENCE_SECONDS, 1
        while True:
            try:
                send(server, ids)
                break
            except NoAnswerError:
                if abandon.wait(0.01) or time.monotonic() > deadline:
                    raise
                attempts += 1
        receipts.acknowledged.append(ids)
        receipts.repeated += attempts > 1
        first = ids.stop
    return receipts


def kill_under_load(server: Server, kills: int, seed: int) -> tuple[list[Receipts], int]:
    """Leave the server running. Return the receipts, and how many kills fell in start-up."""
    chance, early = random.Random(seed), 0
    finish, abandon = threading.Event(), threading.Event()
    start_up = server.start()
    server.sql(SCRIPT)
    with ThreadPoolExecutor(CLIENTS) as pool:
        try:
            clients = [
                pool.submit(client, server, n, seed, finish, abandon) for n in range(CLIENTS)
            ]
            listening = True
            for kill in range(1, kills + 1):
                time.sleep(chance.uniform(0, 1.5 if listening else start_up))
                early += not server.kill()
                for stopped in filter(lambda future: future.done(), clients):
                    stopped.result()
                listening = kill == kills or chance.random() > 0.25
                if listening:
                    start_up = server.start()
                else:
                    server.spawn()
                if kill % 10 == 0:
                    progress(f"{kill} of {kills} kills")
            finish.set()
            return [future.result() for future in clients], early
        finally:
            finish.set()
            abandon.set()


def compare(glob: Path, acknowledged: list[range]) -> list[int]:
    """Count a sink's rows, then the ids that are lost, repeated and never acknowledged."""
    # Imported late, because only the venv has it.
    import duckdb

    starts, stops = [ids.start for ids in acknowledged], [ids.stop for ids in acknowledged]
    sql = f"""
        WITH requests AS (SELECT unnest({starts}) AS low, unnest({stops}) AS high),
        sent AS (SELECT unnest(range(low, high)) AS id FROM requests),
        found AS (SELECT id, count(*) AS n FROM read_parquet({quote(glob)}) GROUP BY id)
        SELECT coalesce(sum(n), 0), count(*) FILTER (n IS NULL), count(*) FILTER (n > 1),
            count(*) FILTER (sent.id IS NULL)
        FROM sent FULL JOIN found ON sent.id = found.id
    """
    try:
        return list(duckdb.execute(sql).fetchall()[0])
    except duckdb.Error as error:
        raise RaceError(f"cannot read {glob}: {error}") from error


def check(binary: Path, scratch: Path, kills: int, seed: int) -> bool:
    """Run, print the result, and return whether every row came out once."""
    progress(f"seed {seed}")
    with Server(binary, scratch, *FLAGS) as server:
        receipts, early = kill_under_load(server, kills, seed)
        # Once the queries have processed this last row, they have processed all before it.
        last = range(1, 2)
        send(server, last, wait=True)
        [total] = server.get("/v1/queries/total/result")["rows"]
        server.stop()

    acknowledged = [last, *(ids for each in receipts for ids in each.acknowledged)]
    expected = {"n": sum(map(len, acknowledged)), "ids": sum(map(sum, acknowledged))}
    repeated = sum(each.repeated for each in receipts)
    print(
        f"Kills: {kills}, of which {early} in start-up. Seed: {seed}. "
        f"Requests: {len(acknowledged):,}, of which {repeated:,} were retried.\n"
    )
    print(heading(["where"], ["rows", "sum of ids", "lost", "repeated", "unknown"]))
    for title, sums in [("acknowledged", expected), ("running total", total)]:
        print(line([title, f"{sums['n']:,}", f"{sums['ids'] or 0:,}", "", "", ""]))
    passed: bool = total == expected
    for name, glob in SINKS.items():
        rows, *wrong = compare(scratch / glob, acknowledged)
        print(line([f"`{name}` sink", f"{rows:,}", "", *(f"{count:,}" for count in wrong)]))
        passed = passed and not any(wrong)
    print(f"\n{'Passed: every' if passed else 'FAILED: not every'} row came out exactly once.")
    return passed


def main() -> bool:
    """Read the command line and run the check."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--kills", type=command.positive(int), default=100, metavar="N", help="(default: 100)"
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=random.randrange(10**6),
        metavar="N",
        help="fixes the pauses and the sizes of requests, not the scheduling (default: random)",
    )
    args = parser.parse_args()
    install.enter_venv(args.work)
    return command.in_scratch(
        "kills", args, lambda binary, scratch: check(binary, scratch, args.kills, args.seed)
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
