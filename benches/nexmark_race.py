#!/usr/bin/env python3
"""Race Tidemill against Flink on Nexmark q0 to q22, from the same files, as a Markdown table.

Tidemill's generator writes the persons, auctions and bids once as JSON lines, untimed, with 10,000
events to a second of event time and 200,000 to a file of each stream. Events of all three kinds
count, whichever a query reads. The engines take turns on the same two cores. Only q10 has a sink
that writes. Answers are not checked here: `tests/nexmark.rs` checks Tidemill's.

Tidemill runs `sql/nexmark/` with one file of each stream per batch, a fresh data folder,
durability on and default settings. It is timed as a whole process.

Flink runs `flink/nexmark/` in a new JVM, and is timed by its own clock, without start-up or
planning, after a warm-up job on a sixteenth of the files. It has streaming mode, parallelism 2,
mini-batches of 1 s or 200,000 rows, object reuse, heap state, and a pause of 10 s between
checkpoints. One class is replaced so that it reads the files in order, and so its watermark lags
by 4 s, as Tidemill's does. Its heap is a fixed 12 GB, so its peak memory is more than it needs.

The table goes to standard output and each row, once known, to standard error. The exit status is 1
if an engine fails. Needs Linux, Python 3.11 or later, JDK 17 or later, 16 GB of memory, and about
12 GB in the work folder.
"""

import argparse
import math
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

from harness import command, install, nexmark, nexmark_flink
from harness.model import START, RaceError, Sample, progress
from harness.nexmark_report import Row, summary, table
from harness.process import default_settings, level_ground, measure, pin_cores, tidemill_version
from harness.report import hardware, run_counts

# Runs a query once in an empty folder.
Runner = Callable[[str, Path], Sample]


def run_tidemill(binary: Path, query: str, data: Path, folder: Path) -> Sample:
    """Run the query once on the files in `data`."""
    (folder / "script.sql").write_text(nexmark.from_files(data) + nexmark.query_sql(query))
    flags: list[str | Path] = ["--data", "data", "--final", "--start", START]
    flags += ["--allow-path", data, "--allow-path", folder]
    return measure([binary, "run", "script.sql", *flags], folder, default_settings())


def race_query(
    row: Row, runners: Mapping[str, Runner], runs: Mapping[str, int], data: Path, scratch: Path
) -> None:
    """Fill the row by turns, so that a slow spell of the machine falls on both engines alike."""
    for run in range(1, max(runs.values()) + 1):
        for name, runner in runners.items():
            sits_out = name == "flink" and row.query not in nexmark_flink.queries()
            if sits_out or name in row.failed or run > runs[name]:
                continue
            label = f"{row.query}, run {run} of {runs[name]}, {name}"
            folder = scratch / f"{row.query}-{name}"
            folder.mkdir()
            level_ground(data.glob("*/*"))
            try:
                sample = runner(row.query, folder)
            except RaceError as error:
                # A race is long, so one failure should not cost the other figures.
                progress(f"{label}: FAILED: {error}")
                row.failed.add(name)
                continue
            shutil.rmtree(folder)
            took = (
                f"over {row.timeout:g}" if math.isinf(sample.seconds) else f"{sample.seconds:.2f}"
            )
            progress(f"{label}: {took} s")
            row.samples.setdefault(name, []).append(sample)


def race(args: argparse.Namespace, binary: Path, scratch: Path) -> bool:
    """Print the report, and return whether every run succeeded."""
    cores, flink = pin_cores(), nexmark_flink.engine(args.work)
    data = nexmark.dataset(binary, args.events, args.work)
    runners: dict[str, Runner] = {
        "tidemill": lambda query, folder: run_tidemill(binary, query, data, folder),
        "flink": lambda query, folder: nexmark_flink.run(flink, query, data, folder, args.timeout),
    }
    runs = {"tidemill": args.runs, "flink": args.peer_runs or args.runs}
    rows = [Row(query, args.events, args.timeout) for query in dict.fromkeys(args.queries)]
    for row in rows:
        race_query(row, runners, runs, data, scratch)
        progress(row.line())
    caption = (
        f"Tidemill {tidemill_version(binary)}, Flink {flink.version}. {hardware(cores)} "
        f"Events: {args.events:,}, with {nexmark.batch_events(args.events):,} in a batch. "
        f"{run_counts(runs)}\nA ratio is Tidemill's throughput over Flink's. "
        "Flink's peak memory is that of a JVM with a fixed heap."
    )
    print(caption, table(rows), summary(rows), sep="\n\n")
    if notes := [f"- {q}: {note}" for q, note in nexmark_flink.NOTES.items() if q in args.queries]:
        print("", *notes, sep="\n")
    return not any(row.failed for row in rows)


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--events",
        type=command.positive(int),
        default=10**7,
        metavar="N",
        help=f"events of all kinds, at least {nexmark.RATE} (default: 10000000)",
    )
    parser.add_argument(
        "--queries",
        nargs="+",
        choices=nexmark.QUERIES,
        default=nexmark.QUERIES,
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
        "--peer-runs",
        type=command.positive(int),
        metavar="N",
        help="runs for Flink, which takes most of the time (default: as --runs)",
    )
    parser.add_argument(
        "--timeout",
        type=command.positive(float),
        default=math.inf,
        metavar="SECONDS",
        help="stop a timed Flink job after this long, and give its ratio as a lower bound "
        "(default: none)",
    )
    args = parser.parse_args()
    if args.events < nexmark.RATE:
        parser.error(f"--events must be at least {nexmark.RATE}")
    return args


def main() -> bool:
    """Run the race and return whether every run succeeded."""
    args = parse_options()
    install.enter_venv(args.work)
    return command.in_scratch("nexmark-race", args, lambda binary, at: race(args, binary, at))


if __name__ == "__main__":
    sys.exit(command.status(main))
