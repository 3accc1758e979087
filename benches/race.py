#!/usr/bin/env python3
"""Race Tidemill against Spark, Flink and DuckDB, check its answers, and print a Markdown table.

The engines take turns on the same seeded files and the same two cores. Tidemill is timed as a
whole process, with one file per batch, durability on and Parquet output. Spark and Flink are timed
inside their JVMs after a warm-up job. Flink discards its output, and sits out `etl` and `small`.
DuckDB is timed inside its process, and answers the nearest one-shot query once over all the
files. Every batch that Tidemill writes is checked against DuckDB's answer from the raw input.

The table goes to standard output and progress to standard error. The exit status is 1 if an
engine fails or an answer is wrong. Needs Linux, Python 3.11 or later, JDK 17 or later for
Spark and Flink, and about 3 GB in the work folder.
"""

import math
import sys
from pathlib import Path

from harness import command, install
from harness.model import ENGINES, Options
from harness.workloads import WORKLOADS


def parse_options() -> Options:
    """Read the command line."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--workloads",
        nargs="+",
        choices=list(WORKLOADS),
        default=list(WORKLOADS),
        metavar="NAME",
        help="; ".join(f"{name}: {workload.summary}" for name, workload in WORKLOADS.items())
        + " (default: all)",
    )
    parser.add_argument(
        "--engines",
        nargs="+",
        choices=list(ENGINES),
        default=list(ENGINES),
        metavar="NAME",
        help=f"any of {', '.join(ENGINES)} (default: all)",
    )
    parser.add_argument(
        "--runs", type=int, default=3, metavar="N", help="runs behind each median (default: 3)"
    )
    parser.add_argument(
        "--peer-runs",
        type=command.positive(int),
        metavar="N",
        help="runs for Spark and Flink, which take most of the time (default: as --runs)",
    )
    parser.add_argument(
        "--scale",
        type=float,
        default=1.0,
        metavar="X",
        help="multiplies the rows in each file, or for `small` the number of files (default: 1.0, "
        "which is 4 million lines of text, 8 million events and 2,000 small files)",
    )
    parser.add_argument(
        "--chart", type=Path, metavar="FILE", help="also draw the throughputs as an SVG bar chart"
    )
    args = parser.parse_args()
    # Found out now, and not when the race is over.
    if args.chart and (args.chart.is_dir() or not args.chart.parent.is_dir()):
        parser.error("--chart must name a file in a folder that exists")
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    if not 0 < args.scale < math.inf:
        parser.error("--scale must be a positive number")
    return Options(
        binary=args.binary,
        workloads=[WORKLOADS[name] for name in dict.fromkeys(args.workloads)],
        engines=[name for name in ENGINES if name in args.engines],
        runs=args.runs,
        jvm_runs=args.peer_runs or args.runs,
        scale=args.scale,
        work=args.work,
        chart=args.chart,
    )


def main() -> bool:
    """Run the race and return whether every run succeeded."""
    options = parse_options()
    install.enter_venv(options.work)
    # Imported late, because it needs the packages that only the venv has.
    from harness.runner import race

    return race(options)


if __name__ == "__main__":
    sys.exit(command.status(main))
