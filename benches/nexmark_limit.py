#!/usr/bin/env python3
"""Show that Nexmark gives the same answers under a memory limit, as a Markdown table.

Each query runs as in `nexmark.py`, once with the default limit and once with the given one. A query
on top counts all its output rows and sums a hash of each, so their order does not matter. Its cost
is part of the time and the memory. The clock is logical, so q12's processing time is the same in
both runs. For q10 it is the query's rows that are compared, not the sink's files.

q9, q18 and q19 may choose either of two bids that tie. If their digests differ, a second digest
decides, which has only the columns that a tie cannot change, and the table says so.

The exit status is 1 if a run fails or the answers differ.
"""

import re
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import command
from harness.model import RaceError, Sample, progress
from harness.nexmark import QUERIES, generated, query_sql
from harness.process import pin_cores
from harness.report import figure, heading, line
from nexmark import run_script

PRIME = 2**31 - 1
UNTIED_COLUMNS = {
    "q9": "id, price, bid_date_time, _op",
    "q18": "auction, bidder, date_time, _op",
    "q19": "auction, price, date_time, CAST(rank_number AS BIGINT), _op",
}
TITLES = ["output rows", "seconds", "peak MB", "default seconds", "default peak MB", "answers"]


@dataclass(frozen=True)
class Output:
    """What a run cost and gave."""

    cost: Sample
    rows: int
    digest: int
    untied_digest: int


def run(binary: Path, folder: Path, script: str, limit: int | None) -> tuple[Sample, str]:
    """Return a script's cost and what it printed. The `folder` stays only if the run fails."""
    sample = run_script(binary, folder, script, limit)
    printed = (folder / "log.txt").read_text()
    shutil.rmtree(folder)
    return sample, printed


def digest_sql(binary: Path, folder: Path, query: str) -> str:
    """Write the statements that digest a query's output, having asked for its columns."""
    _, printed = run(binary, folder, f"{generated(1)}{query_sql(query)}DESCRIBE {query};", None)
    names = re.findall(r"^\| (\w+) +\| [A-Z]", printed, re.MULTILINE)
    if not names:
        raise RaceError(f"DESCRIBE gave no columns: {printed}")
    # As text, because `xxhash64` does not take every type.
    whole = ", ".join(f'CAST("{name}" AS VARCHAR)' for name in names)
    untied = f"sum(xxhash64({UNTIED_COLUMNS[query]}) % {PRIME})" if query in UNTIED_COLUMNS else 0
    return (
        f"CREATE QUERY digest AS SELECT count(*) AS n, sum(xxhash64({whole}) % {PRIME}) AS whole, "
        f"{untied} AS untied FROM RUNNING({query});\n"
        "SELECT concat_ws(' ', 'digest', n, whole, untied) AS found FROM digest;\n"
    )


def output(binary: Path, folder: Path, script: str, limit: int | None) -> Output:
    """Run a script that ends in a digest."""
    sample, printed = run(binary, folder, script, limit)
    if not (found := re.search(r"\| digest (\d+) (-?\d+) (-?\d+) ", printed)):
        raise RaceError(f"the query had no output to compare: {printed}")
    return Output(sample, int(found[1]), int(found[2]), int(found[3]))


def compare(binary: Path, folder: Path, query: str, events: int, limit: int) -> list[str]:
    """Return a query's cells, of which the last begins with `same` if the answers agree."""
    script = generated(events) + query_sql(query) + digest_sql(binary, folder, query)
    default = output(binary, folder, script, None)
    limited = output(binary, folder, script, limit)
    verdict = "DIFFERENT"
    if (limited.rows, limited.untied_digest) == (default.rows, default.untied_digest):
        if limited.digest == default.digest:
            verdict = "same"
        elif query in UNTIED_COLUMNS:
            verdict = "same but for ties"
    if verdict == "DIFFERENT":
        progress(f"{query} gave {limited} under the limit, and {default} by default")
    cells = [f"{limited.rows:,}"]
    for cost in (limited.cost, default.cost):
        cells += [figure(cost.seconds), figure(cost.peak_bytes / 1e6)]
    return [*cells, verdict]


def check(binary: Path, scratch: Path, queries: Sequence[str], events: int, limit: int) -> bool:
    """Print the table, and return whether every query gave the same answers."""
    cores = pin_cores()
    rows = []
    failed = []
    for query in queries:
        try:
            cells = compare(binary, scratch / query, query, events, limit)
        except RaceError as error:
            progress(f"{query} failed: {error}")
            cells = [""] * (len(TITLES) - 1) + ["failed"]
        if not cells[-1].startswith("same"):
            failed.append(query)
        rows.append(line([query, *cells]))
        progress(rows[-1])
    print(f"Cores: {cores}. Events: {events:,}. Memory limit: {limit >> 20:,} MiB.\n")
    print(heading(["query"], TITLES), *rows, sep="\n")
    print(f"\nFAILED: {', '.join(failed)}." if failed else "\nPassed.")
    return not failed


def main() -> bool:
    """Read the command line and run the check."""
    parser = command.parser(__doc__)
    parser.add_argument(
        "--memory-limit", type=command.size, default="1GB", metavar="SIZE", help="(default: 1GB)"
    )
    parser.add_argument(
        "--events",
        type=command.positive(int),
        default=10**7,
        metavar="N",
        help="events of all kinds (default: 10000000)",
    )
    parser.add_argument(
        "--queries",
        nargs="+",
        choices=QUERIES,
        default=QUERIES,
        metavar="NAME",
        help="any of q0 to q22 (default: all)",
    )
    args = parser.parse_args()
    queries = list(dict.fromkeys(args.queries))
    return command.in_scratch(
        "nexmark-limit",
        args,
        lambda binary, scratch: check(binary, scratch, queries, args.events, args.memory_limit),
    )


if __name__ == "__main__":
    sys.exit(command.status(main))
