#!/usr/bin/env python3
"""Measure each Nexmark query's throughput and peak memory at two sizes, as a Markdown table.

A run is one `tidemill run` of `sql/nexmark/streams.sql` and one query, timed as a whole process
on two cores, with a fresh data folder, durability on and default settings, but for any
`--memory-limit`. Making the events is part of the time. Only q10 has a sink. Events of all three
kinds count, whichever a query reads.

Both sizes have 10,000 events to a second of event time and a batch interval of 5 s. So a batch is
50,000 events, and a million events span ten windows of 10 seconds. Each stream and query remembers
its last 10 minutes within 64 MB, and peak memory includes that.

A ratio is the figure at the larger size over that at the smaller. Answers are not checked here:
`tests/nexmark.rs` does that, and `nexmark_limit.py` does it under a memory limit. The exit status
is 1 if a run fails.
"""

import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from harness import command
from harness.model import START, RaceError, Sample, progress
from harness.nexmark import QUERIES, RATE, generated, query_sql
from harness.process import default_settings, measure, pin_cores
from harness.report import figure, heading, line

BATCH_SECONDS = 5


def run_script(binary: Path, folder: Path, script: str, limit: int | None) -> Sample:
    """Run a script in the new `folder`, under a memory limit in bytes or else the default."""
    folder.mkdir()
    (folder / "script.sql").write_text(script)
    flags = ["--data", "data", "--final", "--start", START, f"--batch-interval={BATCH_SECONDS}s"]
    if limit:
        flags.append(f"--memory-limit={limit >> 20}MB")
    return measure([binary, "run", "script.sql", *flags], folder, default_settings())


def run(binary: Path, folder: Path, query: str, events: int, limit: int | None) -> Sample:
    """Run once in the new `folder`, which stays only if the run fails."""
    sample = run_script(binary, folder, generated(events) + query_sql(query), limit)
    shutil.rmtree(folder)
    progress(f"{query}, {events:,} events: {sample.seconds:.2f} s")
    return sample


def figures(
    binary: Path, scratch: Path, query: str, sizes: Sequence[int], runs: int, limit: int | None
) -> list[str]:
    """Return a query's cells: its throughputs and their ratio, then the same for its memory."""
    speeds, peaks = [], []
    for events in sizes:
        samples = [run(binary, scratch / query, query, events, limit) for _ in range(runs)]
        speeds.append(events / median(sample.seconds for sample in samples))
        peaks.append(median(sample.peak_bytes for sample in samples) / 1e6)
    return [
        figure(value) for small, large in (speeds, peaks) for value in (small, large, large / small)
    ]


def bench(
    binary: Path,
    scratch: Path,
    queries: Sequence[str],
    sizes: Sequence[int],
    runs: int,
    limit: int | None,
) -> bool:
    """Print the table, and return whether every run succeeded."""
    cores, rows, passed = pin_cores(), [], True
    titles = [
        *(f"events/s at {events:,}" for events in sizes),
        "throughput ratio",
        *(f"peak MB at {events:,}" for events in sizes),
        "memory ratio",
    ]
    for query in queries:
        try:
            cells = figures(binary, scratch, query, sizes, runs, limit)
        except RaceError as error:
            progress(f"{query} failed: {error}")
            cells, passed = ["failed"] + [""] * (len(titles) - 1), False
        rows.append(line([query, *cells]))
    print(f"Cores: {cores}. Events in a batch: {RATE * BATCH_SECONDS:,}.", end=" ")
    if limit:
        print(f"Memory limit: {limit >> 20:,} MiB.", end=" ")
    print(f"Runs behind each median: {runs}.\n")
    print(heading(["query"], titles), *rows, sep="\n")
    return passed


def main() -> bool:
    """Read the command line and run the benchmark."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--events",
        nargs=2,
        type=command.positive(int),
        default=[10**6, 10**7],
        metavar=("SMALL", "LARGE"),
        help="the two sizes (default: 1000000 10000000)",
    )
    parser.add_argument(
        "--queries",
        nargs="+",
        choices=QUERIES,
        default=QUERIES,
        metavar="NAME",
        help="any of q0 to q22 (default: all)",
    )
    parser.add_argument(
        "--runs",
        type=command.positive(int),
        default=3,
        metavar="N",
        help="runs behind each median (default: 3)",
    )
    parser.add_argument(
        "--memory-limit",
        type=command.size,
        metavar="SIZE",
        help="passed to `tidemill run`, such as 1GB (default: Tidemill's own)",
    )
    args = parser.parse_args()
    queries, sizes = list(dict.fromkeys(args.queries)), sorted(args.events)
    return command.in_scratch(
        "nexmark",
        args,
        lambda binary, scratch: bench(
            binary, scratch, queries, sizes, args.runs, args.memory_limit
        ),
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
