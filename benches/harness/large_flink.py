"""Flink's side of `large_state.py`: the load and the uniform phase, on RocksDB.

`datagen` keeps the rest of its sequence in every checkpoint, so it counts blocks of rows, which
a table function expands. A second sink on the same source prints each block's number, and those
lines are the clock. They lead the query only by what the network buffers and mini-batches hold.
"""

import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from harness import large_input
from harness.flink import Flink, Setup, environment
from harness.install import BENCHES
from harness.large_input import Plan
from harness.large_workloads import WORKLOADS, fill
from harness.model import RaceError, progress

BLOCK_ROWS = 1000
_MARK = b"+I["
_START_SECONDS = 180
_POLL_SECONDS = 0.02
_PROGRESS_SECONDS = 5


@dataclass(frozen=True)
class Progress:
    """When Flink had read so many batches' worth of rows, counted from its first row."""

    version: str
    seconds: list[float]

    @property
    def batches(self) -> int:
        """Count the batches that it got through."""
        return len(self.seconds) - 1

    def rate(self, batches: range, plan: Plan) -> float | None:
        """Return the rows a second over some of those batches, if the clock tells them apart."""
        if not batches or self.seconds[batches.stop] == self.seconds[batches.start]:
            return None
        seconds = self.seconds[batches.stop] - self.seconds[batches.start]
        return len(batches) * plan.batch_rows / seconds


def script(name: str, plan: Plan) -> str:
    """Write the job. Its rows are Tidemill's, without the skewed phase."""
    # More than is timed, so that neither subtask runs dry and no session is closed by the end.
    blocks = 2 * (len(plan.load) + len(plan.uniform)) * plan.batch_rows // BLOCK_ROWS
    skipped = len(plan.skewed) * plan.batch_rows
    is_load = f"block < {plan.keys // BLOCK_ROWS}"
    first = f"block * {BLOCK_ROWS} + CASE WHEN {is_load} THEN 0 ELSE {skipped} END"
    events = large_input.events(large_input.uniform_index(plan), "numbers", "STRING")
    workload = WORKLOADS[name]
    watermark = ", WATERMARK FOR ts AS ts" if workload.is_windowed else ""
    statements = [
        f"CREATE TABLE blocks (block BIGINT, ts AS TO_TIMESTAMP_LTZ(block * {BLOCK_ROWS}, 3)"
        f"{watermark}) WITH ('connector' = 'datagen', 'rows-per-second' = '1000000000', "
        "'fields.block.kind' = 'sequence', 'fields.block.start' = '0', "
        f"'fields.block.end' = '{blocks}')",
        "CREATE TEMPORARY FUNCTION consecutive AS 'Consecutive'",
        "CREATE TEMPORARY VIEW numbers AS SELECT ts, id "
        f"FROM blocks, LATERAL TABLE(consecutive({first}, {BLOCK_ROWS})) AS ids (id)",
        f"CREATE TEMPORARY VIEW events AS {events}",
        "CREATE TABLE marks (block BIGINT) WITH ('connector' = 'print')",
        f"CREATE TABLE answer ({workload.flink_columns}) WITH ('connector' = 'blackhole')",
        "EXECUTE STATEMENT SET BEGIN INSERT INTO marks SELECT block FROM blocks; "
        f"INSERT INTO answer {fill(workload.flink, plan)}; END",
    ]
    return ";\n".join(statements)


def _follow(
    process: subprocess.Popen[bytes], log: Path, name: str, plan: Plan, timeout: float
) -> list[float]:
    """Note the time at which each batch begins, until the last has ended or the time is up."""
    wanted = len(plan.load) + len(plan.uniform)
    times: list[float] = []
    rows = 0
    said_rows = 0
    said_at = time.monotonic()
    deadline = said_at + _START_SECONDS
    with log.open("rb") as output:
        unread = b""
        while len(times) <= wanted and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            lines, _, unread = (unread + output.read()).rpartition(b"\n")
            now = time.monotonic()
            rows += lines.count(_MARK) * BLOCK_ROWS
            while len(times) <= wanted and rows > len(times) * plan.batch_rows:
                times.append(now)
                deadline = times[0] + timeout
            if process.poll() is not None and len(times) <= wanted:
                raise RaceError(f"Flink exited with status {process.returncode}: see {log}")
            if now - said_at > _PROGRESS_SECONDS:
                rate = (rows - said_rows) / (now - said_at)
                progress(f"{name} on Flink: {rows:,} rows, {rate:,.0f} rows/s")
                said_at = now
                said_rows = rows
    if not times:
        raise RaceError(f"Flink read no row in {_START_SECONDS} s: see {log}")
    return [moment - times[0] for moment in times]


def run(work: Path, folder: Path, name: str, plan: Plan, limit: int, timeout: float) -> Progress:
    """Run in the new `folder`, which stays only if the run fails."""
    settings = {
        "state.backend.type": "rocksdb",
        "execution.checkpointing.incremental": "true",
        "taskmanager.memory.managed.size": f"{limit >> 20} mb",
    }
    sources = [BENCHES / "flink" / "Consecutive.java"]
    flink = Flink(work, Setup(["-Xms2g", "-Xmx2g"], settings, sources))
    folder.mkdir()
    log = folder / "log.txt"
    with log.open("wb") as output:
        # The load warms the JVM, so the warm-up job does nothing.
        process = subprocess.Popen(
            flink.command("SELECT 1", script(name, plan), folder),
            cwd=folder,
            env=environment(),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
    try:
        seconds = _follow(process, log, name, plan, timeout)
    finally:
        process.kill()
        process.wait()
    if not any(folder.glob("**/db/CURRENT")):
        raise RaceError(f"Flink left no RocksDB database in {folder}")
    shutil.rmtree(folder)
    return Progress(flink.version, seconds)
