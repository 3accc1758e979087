#!/usr/bin/env python3
"""Measure state that is ten times the memory limit, as Markdown tables.

The workloads have a text key. `aggregate` keeps seven totals for each key, `join` stores a row with
a payload for each key and every later row that matches one, `merge` updates a table's row with a
payload, and `session` keeps a session open for each key. The size of a state is what its status
reports when it is all in memory. A small run finds the bytes of a key, and so the number of keys.

A real server on two cores has the manual clock, a generator and the default checkpoints. A batch
is timed from the tick to its answer. A row's key follows from its number. The load gives each key
one row, in no order of the key's text. Then the chosen measures follow on the same server:

  skewed   Rows a second, against the same run under `--large-limit`. A row draws e from 0 to
           log2(keys), and then a rank below keys / 2^e. So rank r has a chance of about 1 / r:
           Zipf's law with exponent 1, in integers. The ranks are scattered over the keys.
  uniform  Rows a second on uniform keys.
  flink    The load and `uniform` on Flink too, with RocksDB, the limit as its managed memory and
           a 2 GB heap besides, incremental checkpoints every 10 s and mini-batches. An upsert
           aggregate stands in for MERGE. Its output is discarded unchecked. If its time runs out,
           both engines are compared on the rows that it got through.
  steady   The slowest batch over the median, with batches back to back.
  restart  From the start of the process to the answer of a new batch, after `kill -9` between two
           batches of steady load, and after one that follows `CHECKPOINT`.
  memory   The peak resident memory (VmHWM) over the load and all of the above that were chosen.

The operating system's file cache stays warm and is not limited, for either engine. Sessions stay
open until `uniform` has ended. From then on those of idle keys close, and later rows open new ones.

Each batch's output is reduced to a count, two sums and a digest. Afterwards, the count and the sums
of every batch are compared with a model in numpy, and all four with the in-memory run if there is
one. The exit status is 1 if an answer is wrong, or a target is missed or could not be measured.
"""

import argparse
import math
import os
import shutil
import sys
from pathlib import Path

from harness import command, install, large_flink, large_report, large_run
from harness.large_input import Plan
from harness.large_report import Outcome
from harness.large_run import Record, Run
from harness.large_workloads import WORKLOADS
from harness.model import RaceError, progress
from harness.process import pin_cores, tidemill_version
from harness.report import hardware

MEASURES = ["memory", "skewed", "uniform", "flink", "steady", "restart"]
# Every run ends with these, so that even a mere load has its state read back and checked.
LAST_BATCHES = 3
# With a gap of so many rows for each key, 95% of the sessions stay open under uniform steady load.
STEADY_GAP = 3
# A batch may take a sixteenth of the limit, and a generated row counts as 100 bytes.
LIMIT_PER_ROW = 1600


def make_plan(args: argparse.Namespace, bytes_per_key: float) -> Plan:
    """Lay out the phases that the chosen measures need."""
    load = range(math.ceil(args.times * args.memory_limit / bytes_per_key / args.batch_rows))
    length = args.warm_batches + args.batches
    skewed = range(load.stop, load.stop + (length if "skewed" in args.measures else 0))
    uniform = range(skewed.stop, skewed.stop + (length if "uniform" in args.measures else 0))
    gap = uniform.stop
    if "steady" in args.measures or "restart" in args.measures:
        gap = max(gap, STEADY_GAP * len(load))
    is_skewed = args.steady_keys == "skewed"
    return Plan(args.batch_rows, load, skewed, uniform, is_skewed, gap * args.batch_rows)


def run_phases(run: Run, plan: Plan, record: Record) -> None:
    """Run the load, and the phases that have a fixed length."""
    run.phase("load", len(plan.load), math.inf)
    if (keys := record.sizes["load"].keys) != plan.keys:
        raise RaceError(f"the status counts {keys:,} keys after a load of {plan.keys:,}")
    run.phase("skewed", len(plan.skewed), math.inf)
    run.phase("uniform", len(plan.uniform), math.inf)


def run_limited(binary: Path, folder: Path, outcome: Outcome, args: argparse.Namespace) -> None:
    """Take all of Tidemill's measures on one state."""
    record = outcome.limited
    with large_run.server(binary, folder, outcome.plan, outcome.limit) as server:
        run = Run(server, outcome.name, outcome.plan, record, outcome.name)
        run_phases(run, outcome.plan, record)
        if "steady" in args.measures:
            run.phase("warm-up", args.warm_batches, math.inf)
            record.steady = run.phase("steady", math.inf, args.steady_seconds)
        if "restart" in args.measures:
            for seconds in args.kill_after:
                run.phase("restarts", math.inf, seconds)
                record.restarts_under_load.append(run.restart())
            run.phase("restarts", LAST_BATCHES, math.inf)
            server.sql("CHECKPOINT")
            record.restart_after_checkpoint = run.restart()
        run.phase("last batches", LAST_BATCHES, math.inf)


def run_in_memory(binary: Path, folder: Path, outcome: Outcome, limit: int) -> None:
    """Run the same statements under a large limit, as far as the end of the skewed phase."""
    plan = outcome.plan
    with large_run.server(binary, folder, plan, limit) as server:
        run = Run(server, outcome.name, plan, outcome.in_memory, f"{outcome.name} in memory")
        run.phase("load", len(plan.load), math.inf)
        run.phase("skewed", len(plan.skewed), math.inf)


def verify(outcome: Outcome, record: Record) -> None:
    """Compare every batch with the model."""
    # Only the venv has numpy.
    from harness import large_model

    progress(f"{outcome.name}: checking {len(record.answers):,} answers")
    model = large_model.answers(outcome.name, outcome.plan)
    for batch, (found, expected) in enumerate(zip(record.answers, model, strict=False)):
        if found[:3] != expected:
            raise RaceError(f"batch {batch} is wrong: expected {expected}, found {found[:3]}")


def measure(binary: Path, scratch: Path, outcome: Outcome, args: argparse.Namespace) -> None:
    """Fill the outcome. A run's folder is large, so it stays only if the run fails."""
    folder = scratch / outcome.name
    os.sync()
    run_limited(binary, folder, outcome, args)
    verify(outcome, outcome.limited)
    shutil.rmtree(folder)
    if "skewed" in args.measures:
        os.sync()
        run_in_memory(binary, folder, outcome, args.large_limit)
        for batch, expected in enumerate(outcome.in_memory.answers):
            if (found := outcome.limited.answers[batch]) != expected:
                raise RaceError(f"batch {batch} is {found}, but {expected} in memory")
        shutil.rmtree(folder)
    if "flink" in args.measures:
        os.sync()
        outcome.flink = large_flink.run(
            args.work, folder, outcome.name, outcome.plan, outcome.limit, args.flink_seconds
        )


def check(binary: Path, scratch: Path, args: argparse.Namespace) -> bool:
    """Run, print the results, and return whether every answer is right and every target met."""
    cores = pin_cores()
    outcomes = []
    failed = []
    for name in dict.fromkeys(args.workloads):
        try:
            folder = scratch / f"{name}-calibration"
            each = large_run.bytes_per_key(binary, folder, name, args.batch_rows, args.large_limit)
            plan = make_plan(args, each)
            progress(f"{name}: {each:.0f} bytes a key, so {plan.keys:,} keys")
            outcomes.append(Outcome(name, plan, args.memory_limit, args.warm_batches, each))
            measure(binary, scratch, outcomes[-1], args)
        except RaceError as error:
            progress(f"{name} failed: {error}")
            failed.append(f"the run of {name}")
    versions = {f"Flink {outcome.flink.version}. " for outcome in outcomes if outcome.flink}
    print(f"Tidemill {tidemill_version(binary)}. {''.join(versions)}{hardware(cores)}")
    print(f"Memory limit: {args.memory_limit >> 20:,} MiB. State: {args.times:g} times that.")
    print(f"Rows in a batch: {args.batch_rows:,}. Keys of steady load: {args.steady_keys}.")
    failed += large_report.show(outcomes, args.measures)
    print(f"\nFAILED: {', '.join(failed)}." if failed else "\nPassed.")
    return not failed


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = command.parser(__doc__)
    whole = command.positive(int)
    number = command.positive(float)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=list(MEASURES))
    for flag, kind, default, metavar, meaning in [
        ("--memory-limit", command.size, "512MB", "SIZE", "the limit under test"),
        ("--large-limit", command.size, "16GB", "SIZE", "the limit of the in-memory run"),
        ("--times", number, "10", "N", "the size of the state over the limit"),
        ("--batch-rows", whole, "100000", "N", "the rows in a batch"),
        ("--warm-batches", whole, "30", "N", "untimed batches at the start of a phase"),
        ("--batches", whole, "300", "N", "timed batches of `skewed` and of `uniform`"),
        ("--steady-seconds", number, "600", "SECONDS", "the length of `steady`"),
        ("--flink-seconds", number, "900", "SECONDS", "Flink's time from its first row"),
    ]:
        text = f"{meaning} (default: {default})"
        parser.add_argument(flag, type=kind, default=default, metavar=metavar, help=text)
    parser.add_argument(
        "--steady-keys",
        choices=["uniform", "skewed"],
        default="uniform",
        help="the keys of `steady` and `restart` (default: uniform)",
    )
    parser.add_argument(
        "--kill-after",
        nargs="+",
        type=number,
        default=[13, 16, 19],
        metavar="SECONDS",
        help="the load before each kill, which should end at different points between two "
        "checkpoints (default: 13 16 19)",
    )
    args = parser.parse_args()
    if args.batch_rows % large_flink.BLOCK_ROWS:
        parser.error(f"--batch-rows must be a multiple of {large_flink.BLOCK_ROWS}")
    if args.batch_rows * LIMIT_PER_ROW > min(args.memory_limit, args.large_limit):
        parser.error("a batch of --batch-rows does not fit the memory limit")
    if "flink" in args.measures:
        args.measures.append("uniform")
    return args


def main() -> bool:
    """Read the command line and run the benchmark."""
    args = parse_options()
    install.enter_venv(args.work)
    return command.in_scratch(
        "large-state", args, lambda binary, scratch: check(binary, scratch, args)
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
