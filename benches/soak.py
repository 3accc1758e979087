#!/usr/bin/env python3
"""Keep a server under a steady load, and check that memory, disk and batch time level off.

About 10,000 rows a second arrive by HTTP, with keys that keep changing, and one small file a
second arrives in a folder. They pass through a sliding aggregate, the changes of a running one
and a join, into Parquet sinks that roll. Batch time is the sum over the three queries.

The exit status is 1 if the median of a figure in the last quarter of the run is over 25% above
that in the second, or if the server stops keeping up. Results are remembered for a minute, so
a run of under five minutes or so is still filling up in its second quarter, and may fail.
"""

import itertools
import os
import random
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from statistics import median

from harness import command
from harness.model import RaceError
from harness.report import figure, heading, line
from harness.server import Server

REQUESTS_PER_SECOND = 20
ROWS_PER_REQUEST = 500
GROUPS = 1000
MOST_GROWTH = 0.25
MOST_LAG_MS = 10_000
FIGURES = ["resident MB", "data folder MB", "batch ms"]
QUERIES = {
    "top": """SELECT k, min(v) AS low, max(v) AS high, sum(v) AS total
        FROM SLIDING(events, '10 seconds') GROUP BY k ORDER BY total DESC LIMIT 10""",
    "totals": """SELECT * FROM CHANGES((
        SELECT g, count(*) AS n, sum(v) AS total FROM RUNNING(events) GROUP BY g))""",
    "joined": """SELECT label, count(*) AS n, sum(v) AS total
        FROM events e JOIN SLIDING(labels, '5 seconds') l ON e.g = l.g GROUP BY label""",
}
STREAMS = """
CREATE STREAM events (k BIGINT, g BIGINT, v DOUBLE) WITH (remember = '1 minute');
CREATE STREAM labels (g BIGINT, label VARCHAR) WITH (remember = '1 minute',
    connector = 'files', format = 'csv', path = 'labels', on_release = 'delete');
"""

# The share of the run that had passed, and the FIGURES at that moment.
Reading = tuple[float, list[float]]


def script() -> str:
    """Write the streams, and each query with its sink."""
    return STREAMS + "".join(
        f"CREATE QUERY {name} WITH (remember = '1 minute') AS {sql};\n"
        f"CREATE SINK {name}_files FROM {name} WITH (connector = 'files', format = 'parquet', "
        f"path = 'out/{name}', roll_interval = '5 seconds');\n"
        for name, sql in QUERIES.items()
    )


def bodies() -> Iterator[bytes]:
    """Yield requests that are encoded once, but for a prefix that makes each second's keys new."""
    chance = random.Random(0)

    def row() -> str:
        return f"@{chance.randrange(2000):04},{chance.randrange(GROUPS)},{chance.random():.6f}\n"

    templates = [
        ("k,g,v\n" + "".join(row() for _ in range(ROWS_PER_REQUEST))).encode()
        for _ in range(REQUESTS_PER_SECOND)
    ]
    for second in itertools.count(1):
        for template in templates:
            yield template.replace(b"@", b"%d" % second)


def load(server: Server, labels: Path, finish: threading.Event) -> int:
    """Send rows and files on a fixed schedule, and return how many rows were POSTed."""
    started, requests, source = time.monotonic(), 0, bodies()
    while not finish.wait(started + requests / REQUESTS_PER_SECOND - time.monotonic()):
        second, step = divmod(requests, REQUESTS_PER_SECOND)
        if step == 0:
            rows = "".join(f"{g},label-{second}\n" for g in range(second % 10, GROUPS, 10))
            # A source skips hidden names, so it never sees half a file.
            (labels / ".next").write_text(f"g,label\n{rows}")
            (labels / ".next").rename(labels / f"{second}.csv")
        server.post("events", next(source))
        requests += 1
    return requests * ROWS_PER_REQUEST


def folder_bytes(folder: Path) -> int:
    """Add up files that the server may be deleting meanwhile."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += Path(parent, name).stat().st_size
    return total


def batch_ms(server: Server) -> float | None:
    """Add up the queries' latest batch times, or return None if one has none to show."""
    times: list[float] = []
    for name in QUERIES:
        query = server.get(f"/v1/queries/{name}")
        # A query that has stopped would look perfectly steady.
        if query["state"] != "running" or query["lag_ms"] > MOST_LAG_MS:
            raise RaceError(
                f"{name} is {query['state']}, {query['lag_ms']} ms behind; error: {query['error']}"
            )
        if (spent := (query["latest_batch"] or {}).get("processing_ms")) is not None:
            times.append(spent)
    return sum(times) if len(times) == len(QUERIES) else None


def medians(readings: list[Reading], part: int, parts: int) -> list[float]:
    """Return the median of each figure in one of the run's equal parts, counted from 0."""
    chosen = [figures for share, figures in readings if int(share * parts) == part]
    if not chosen:
        raise RaceError(f"no reading fell in part {part + 1} of {parts}: the run is too short")
    return [median(column) for column in zip(*chosen, strict=True)]


def watch(server: Server, scratch: Path, seconds: float) -> tuple[list[Reading], list[str]]:
    """Apply the load and print each tenth. Return the readings, and what made them unsound."""
    readings: list[Reading] = []
    written: Counter[str] = Counter()
    finish, started = threading.Event(), time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        sender = pool.submit(load, server, scratch / "labels", finish)
        try:
            for tenth in range(10):
                while (share := (time.monotonic() - started) / seconds) < (tenth + 1) / 10:
                    if sender.done():
                        sender.result()
                    sizes = [server.resident_bytes() / 1e6, folder_bytes(server.data) / 1e6]
                    if (spent := batch_ms(server)) is not None:
                        readings.append((share, [*sizes, spent]))
                    for file in scratch.glob("out/*/[!._]*.parquet"):
                        file.unlink()
                        written[file.parent.name] += share >= 0.75
                    # Uneven, so that readings do not keep step with files and checkpoints.
                    time.sleep(random.uniform(0.5, 1.0))
                figures = map(figure, medians(readings, tenth, 10))
                print(line([f"tenth {tenth + 1}", *figures]), flush=True)
        finally:
            finish.set()

    faults = [
        f"`{name}` wrote no file in the last quarter" for name in QUERIES if not written[name]
    ]
    if (rate := sender.result() / seconds) < 0.95 * REQUESTS_PER_SECOND * ROWS_PER_REQUEST:
        faults.append(f"only {rate:,.0f} rows a second were accepted")
    if (left := len(list((scratch / "labels").iterdir()))) > 60:
        faults.append(f"{left} input files were not deleted")
    return readings, faults


def check(binary: Path, scratch: Path, minutes: float) -> bool:
    """Run, print the result, and return whether everything levelled off."""
    (scratch / "labels").mkdir()
    with Server(binary, scratch, "--batch-interval", "100ms") as server:
        server.start()
        server.sql(script())
        print(heading([f"medians over {minutes:g} minutes"], FIGURES), flush=True)
        readings, faults = watch(server, scratch, minutes * 60)
        server.stop()

    second, last = medians(readings, 1, 4), medians(readings, 3, 4)
    growth = [after / before - 1 for before, after in zip(second, last, strict=True)]
    print(line(["second quarter", *map(figure, second)]))
    print(line(["last quarter", *map(figure, last)]))
    print(line(["growth", *(f"{share:+.0%}" for share in growth)]))
    faults += [
        f"{name} grew by {share:.0%}"
        for name, share in zip(FIGURES, growth, strict=True)
        if share > MOST_GROWTH
    ]
    if faults:
        print(f"\nFAILED: {'; '.join(faults)}.")
    else:
        print(f"\nPassed: nothing grew by more than {MOST_GROWTH:.0%}.")
    return not faults


def main() -> bool:
    """Read the command line and run the check."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--minutes", type=command.positive(float), default=20, metavar="X", help="(default: 20)"
    )
    args = parser.parse_args()
    return command.in_scratch(
        "soak", args, lambda binary, scratch: check(binary, scratch, args.minutes)
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
