"""Tidemill's side of `large_state.py`: run batches, and keep their times and answers."""

import shutil
import time
from dataclasses import dataclass, field
from pathlib import Path

from harness.large_input import Plan
from harness.large_workloads import WORKLOADS, script
from harness.model import RaceError, progress
from harness.server import Server

_PROGRESS_SECONDS = 5
_CALIBRATION_BATCHES = 10

# A batch's output rows, their sums of `n` and of `total`, and their digest.
Answer = tuple[int, ...]


@dataclass(frozen=True)
class Size:
    """What a status says of the state."""

    keys: int
    in_memory: int
    # None if the binary has no keyed store.
    stored: int | None


@dataclass
class Record:
    """What a run has measured so far. `seconds` and `answers` go by batch."""

    seconds: list[float] = field(default_factory=list)
    answers: list[Answer] = field(default_factory=list)
    # By the phase that had just ended.
    sizes: dict[str, Size] = field(default_factory=dict)
    peaks: dict[str, int] = field(default_factory=dict)
    steady: range = range(0)
    restarts_under_load: list[float] = field(default_factory=list)
    restart_after_checkpoint: float | None = None

    def rate(self, batches: range, plan: Plan) -> float | None:
        """Return the rows a second over some batches, if they have all run."""
        if not batches or batches.stop > len(self.seconds):
            return None
        return len(batches) * plan.batch_rows / sum(self.seconds[batches.start : batches.stop])


def server(binary: Path, folder: Path, plan: Plan, limit: int) -> Server:
    """Prepare a server in the new `folder`. The generator makes a row each millisecond."""
    folder.mkdir()
    flags = [f"--batch-interval={plan.batch_rows}ms", f"--memory-limit={limit >> 20}MB"]
    return Server(binary, folder, "--clock", "manual", *flags)


class Run:
    """One workload on one server, which may be killed and started again."""

    def __init__(self, server: Server, name: str, plan: Plan, record: Record, label: str) -> None:
        self._server = server
        self._workload = WORKLOADS[name]
        self._plan = plan
        self._record = record
        self._label = label
        self._peak = 0
        server.start()
        server.sql(script(name, plan))

    def batch(self) -> None:
        """Run a batch, and time it from the tick until its answer has been read."""
        started = time.perf_counter()
        self._server.tick()
        result = self._server.get("/v1/queries/answer/result")
        seconds = time.perf_counter() - started
        number = len(self._record.answers)
        if result["time_ms"] != (number + 1) * self._plan.batch_rows or len(result["rows"]) != 1:
            queries = self._server.get("/v1/queries")
            raise RaceError(f"batch {number} has no answer: found {result} and {queries}")
        row = result["rows"][0]
        self._record.seconds.append(seconds)
        self._record.answers.append(
            tuple(row[column] or 0 for column in ("changed", "n", "total", "digest"))
        )

    def size(self) -> Size:
        """Read the size of the state."""
        status = self._server.get(self._workload.status)
        keys = status[self._workload.keys_field]
        return Size(keys, status[self._workload.bytes_field], status.get("stored_bytes"))

    def phase(self, name: str, batches: float, seconds: float) -> range:
        """Run until either limit is reached, and return the batches that were run."""
        first = len(self._record.seconds)
        started = time.monotonic()
        said_at = started
        said_batch = first
        done = first
        while done - first < batches and time.monotonic() - started < seconds:
            self.batch()
            done += 1
            if time.monotonic() - said_at > _PROGRESS_SECONDS or done - first == batches:
                rate = self._record.rate(range(said_batch, done), self._plan)
                rows = (done - first) * self._plan.batch_rows
                resident = self._server.resident_bytes() >> 20
                progress(
                    f"{self._label}, {name}: {rows:,} rows, {rate:,.0f} rows/s, "
                    f"{resident:,} MiB resident"
                )
                said_at = time.monotonic()
                said_batch = done
        self._peak = max(self._peak, self._server.peak_bytes())
        self._record.peaks[name] = self._peak
        self._record.sizes[name] = self.size()
        return range(first, done)

    def restart(self) -> float:
        """Send `kill -9`, and return the seconds from the next start to a new batch's answer."""
        self._peak = max(self._peak, self._server.peak_bytes())
        self._server.kill()
        started = time.perf_counter()
        self._server.start()
        self.batch()
        seconds = time.perf_counter() - started
        progress(f"{self._label}, restart: {seconds:.3f} s")
        return seconds


def bytes_per_key(binary: Path, folder: Path, name: str, batch_rows: int, limit: int) -> float:
    """Load a few batches under a large limit, and return the bytes that a key takes."""
    load = range(_CALIBRATION_BATCHES)
    rest = range(load.stop, load.stop)
    plan = Plan(batch_rows, load, rest, rest, False, load.stop * batch_rows)
    figures = []
    with server(binary, folder, plan, limit) as calibrating:
        run = Run(calibrating, name, plan, Record(), name)
        for batch in load:
            run.batch()
            figures.append(run.size().in_memory / ((batch + 1) * batch_rows))
    shutil.rmtree(folder)
    # The greatest, because a table's `bytes` can lag by a batch. The first few have more overhead.
    found = max(figures[len(figures) // 2 :])
    if found == 0:
        raise RaceError(f"the status of {name} gives no size for its state")
    return found
