#!/usr/bin/env python3
"""Race Tidemill against Spark and DuckDB, check its answers, and print a Markdown table.

The engines take turns on the same seeded files and the same two cores. Tidemill is timed as a
whole process, with one file per batch, durability on and Parquet output. Spark is timed inside
its JVM after a warm-up job. DuckDB is timed inside its process, and answers the nearest one-shot
query once over all the files. Every batch that Tidemill writes is checked against DuckDB's
answer from the raw input.

The table goes to standard output and progress to standard error. The exit status is 1 if an
engine fails or an answer is wrong. Needs Linux, Python 3.11 or later, Java 17 or later for
Spark, and about 3 GB in the work folder.
"""

import argparse
import math
import sys
from pathlib import Path

from harness import install
from harness.model import ENGINES, Options, RaceError
from harness.workloads import WORKLOADS


def parse_options() -> Options:
    """Read the command line."""
    usual = [name for name, workload in WORKLOADS.items() if workload.by_default]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--binary",
        type=Path,
        metavar="PATH",
        help="the tidemill to race (default: a release build of this checkout, made in "
        "$CARGO_TARGET_DIR or else ~/.cache/tidemill/target)",
    )
    parser.add_argument(
        "--workloads",
        nargs="+",
        choices=list(WORKLOADS),
        default=usual,
        metavar="NAME",
        help="; ".join(f"{name}: {workload.summary}" for name, workload in WORKLOADS.items())
        + f" (default: {' '.join(usual)})",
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
        "--scale",
        type=float,
        default=1.0,
        metavar="X",
        help="multiplies the rows in each file, or for `small` the number of files (default: 1.0, "
        "which is 4 million lines of text, 8 million events and 2,000 small files)",
    )
    parser.add_argument(
        "--work",
        type=Path,
        default=install.CACHE / "bench",
        metavar="DIR",
        help="keeps the peers and the data between races (default: ~/.cache/tidemill/bench)",
    )
    args = parser.parse_args()
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    if not 0 < args.scale < math.inf:
        parser.error("--scale must be a positive number")
    if args.binary and not args.binary.is_file():
        parser.error(f"--binary: {args.binary} is not a file")
    return Options(
        binary=args.binary.resolve() if args.binary else None,
        workloads=[WORKLOADS[name] for name in dict.fromkeys(args.workloads)],
        engines=[name for name in ENGINES if name in args.engines],
        runs=args.runs,
        scale=args.scale,
        work=args.work.resolve(),
    )


def main() -> int:
    """Run the race and return the exit status."""
    options = parse_options()
    try:
        install.enter_venv(options.work)
        # Imported late, because it needs the packages that only the venv has.
        from harness.runner import race

        return 0 if race(options) else 1
    except (RaceError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
