"""Flink's side of the Nexmark race: its settings, and the scripts made from `flink/nexmark/`."""

import re
import shutil
from pathlib import Path
from string import Template

from harness.flink import Flink, Setup
from harness.install import BENCHES
from harness.model import Sample, quote
from harness.nexmark import STREAMS

# Where Flink's query is not quite Tidemill's.
NOTES = {
    "q6": "Flink sits out, as it has no bounded OVER window on rows that are revised.",
    "q12": "Flink's windows go by the wall clock, and it never gives the last. Tidemill's are ten "
    "batches each.",
    "q13": "Flink looks up in a hash map through a Java function, as its package has no lookup "
    "connector.",
}

_FOLDER = BENCHES / "flink" / "nexmark"
_SETUP = Setup(
    # q20 keeps every bid. A heap that had to grow would pay a full collection for each step.
    heap=["-Xms12g", "-Xmx12g", "-Xmn2g"],
    settings={
        # A checkpoint copies all the state, so large ones would otherwise run back to back.
        "execution.checkpointing.min-pause": "10 s",
        # The buffers of window aggregates, which get 128 MB by default.
        "taskmanager.memory.managed.size": "512 mb",
        # Only a key's last change in a mini-batch, as Tidemill gives only its last in a batch.
        "table.exec.deduplicate.mini-batch.compact-changes-enabled": "true",
    },
    sources=sorted(_FOLDER.glob("*.java")),
)
# The warm-up job reads one file in this many.
_WARM_UP_SHARE = 16


def script(query: str, data: Path, out: Path) -> str:
    """Write the statements that run a query on the files in `data`."""
    paths = {name: quote(data / name) for name in STREAMS} | {"out": quote(out)}
    sql = (_FOLDER / "tables.sql").read_text() + queries()[query]
    return Template(sql).substitute(paths)


def queries() -> dict[str, str]:
    """Return the statements of each query that Flink can run."""
    _, *parts = re.split(r"^-- (q\d+)$", (_FOLDER / "queries.sql").read_text(), flags=re.MULTILINE)
    return {name: sql.rstrip() + "\n" for name, sql in zip(parts[::2], parts[1::2], strict=True)}


def engine(work: Path) -> Flink:
    """Set Flink up for Nexmark."""
    return Flink(work, _SETUP)


def run(flink: Flink, query: str, data: Path, scratch: Path, timeout: float) -> Sample:
    """Run the query on the first few files to warm the JVM, and then time it on all of them."""
    part = scratch / "warm-up"
    for name in STREAMS:
        (part / name).mkdir(parents=True)
        files = sorted((data / name).iterdir())
        for file in files[: max(1, len(files) // _WARM_UP_SHARE)]:
            shutil.copy(file, part / name)
    warm_up, timed = script(query, part, part / "out"), script(query, data, scratch / "out")
    return flink.run_scripts(warm_up, timed, scratch, timeout)
