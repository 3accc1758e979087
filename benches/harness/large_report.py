"""The tables of `large_state.py`, and its targets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from statistics import median

from harness.large_flink import Progress
from harness.large_input import Plan
from harness.large_run import Record
from harness.report import figure, heading, line

MOST_MEMORY_RATIO = 1.25
LEAST_SKEWED_RATIO = 0.5
LEAST_FLINK_RATIO = 5.0
MOST_RESTART_SECONDS = 2.0
MOST_SLOWEST_RATIO = 5.0
# Flink reads in bursts, as its buffers fill and drain, so a shorter part of a phase says nothing.
_LEAST_FLINK_BATCHES = 20
_MIB = 1 << 20

# A row's cells after the workload's name, and whether it meets its target, if it has one.
Row = tuple[list[str], bool | None]


@dataclass
class Outcome:
    """All that was measured of one workload. A run that failed leaves what it had by then."""

    name: str
    plan: Plan
    limit: int
    warm_batches: int
    bytes_per_key: float
    limited: Record = field(default_factory=Record)
    in_memory: Record = field(default_factory=Record)
    flink: Progress | None = None

    def timed(self, phase: range) -> range:
        """Leave out the batches that warm the cache."""
        return phase[self.warm_batches :]


def _cell(value: float | None, unit: int = 1) -> str:
    return "" if value is None else figure(value / unit)


def _state(outcome: Outcome) -> Iterator[Row]:
    plan = outcome.plan
    if loaded := outcome.limited.sizes.get("load"):
        whole = outcome.in_memory.sizes.get("load")
        cells = [
            f"{plan.keys:,}",
            figure(outcome.bytes_per_key),
            _cell(plan.keys * outcome.bytes_per_key, _MIB),
            _cell(whole.in_memory if whole else None, _MIB),
            _cell(loaded.in_memory, _MIB),
            _cell(loaded.stored, _MIB),
            _cell(outcome.limited.rate(plan.load, plan)),
        ]
        yield cells, None


def _memory(outcome: Outcome) -> Iterator[Row]:
    if peaks := outcome.limited.peaks:
        peak = max(peaks.values())
        ratio = peak / outcome.limit
        phase = max(peaks, key=lambda name: peaks[name])
        cells = [_cell(peaks["load"], _MIB), _cell(peak, _MIB), phase, figure(ratio)]
        yield cells, ratio <= MOST_MEMORY_RATIO


def _skewed(outcome: Outcome) -> Iterator[Row]:
    batches = outcome.timed(outcome.plan.skewed)
    ours = outcome.limited.rate(batches, outcome.plan)
    whole = outcome.in_memory.rate(batches, outcome.plan)
    if ours:
        ratio = ours / whole if whole else None
        seconds = len(batches) * outcome.plan.batch_rows / ours
        size = outcome.in_memory.sizes.get("skewed")
        cells = [figure(seconds), figure(ours), _cell(whole)]
        cells += [_cell(size.in_memory if size else None, _MIB), _cell(ratio)]
        yield cells, ratio is not None and ratio >= LEAST_SKEWED_RATIO


def _uniform(outcome: Outcome) -> Iterator[Row]:
    batches = outcome.timed(outcome.plan.uniform)
    if ours := outcome.limited.rate(batches, outcome.plan):
        rows = len(batches) * outcome.plan.batch_rows
        yield [figure(rows / ours), figure(ours)], None


def _flink(outcome: Outcome) -> Iterator[Row]:
    """Compare the engines on the same rows: those of each phase that Flink got through."""
    plan = outcome.plan
    if (flink := outcome.flink) is None:
        return
    # Flink's batches are numbered without the skewed phase.
    phases = [("load", plan.load, 0), ("uniform", outcome.timed(plan.uniform), len(plan.skewed))]
    for phase, planned, skipped in phases:
        done = range(planned.start, min(planned.stop, flink.batches + skipped))
        ours = outcome.limited.rate(done, plan)
        theirs = flink.rate(range(done.start - skipped, done.stop - skipped), plan)
        if len(done) < min(len(planned), _LEAST_FLINK_BATCHES):
            theirs = None
        ratio = ours / theirs if ours and theirs else None
        rows = f"{len(done) * plan.batch_rows:,} of {len(planned) * plan.batch_rows:,}"
        cells = [phase, rows, _cell(ours), _cell(theirs), _cell(ratio) or "not measured"]
        is_met = ratio is not None and ratio >= LEAST_FLINK_RATIO
        yield cells, None if phase == "load" else is_met


def _restart(outcome: Outcome) -> Iterator[Row]:
    busy = outcome.limited.restarts_under_load
    calm = outcome.limited.restart_after_checkpoint
    if busy:
        cells = [", ".join(map(figure, busy)), figure(max(busy)), _cell(calm)]
        yield cells, calm is not None and max(*busy, calm) < MOST_RESTART_SECONDS


def _steady(outcome: Outcome) -> Iterator[Row]:
    record = outcome.limited
    if record.steady:
        ms = sorted(record.seconds[batch] * 1000 for batch in record.steady)
        ratio = ms[-1] / median(ms)
        size = record.sizes["steady"]
        cells = [f"{len(ms):,}", f"{size.keys:,}", _cell(size.stored, _MIB)]
        cells += map(figure, [median(ms), ms[len(ms) * 99 // 100], ms[-1], ratio])
        yield cells, ratio <= MOST_SLOWEST_RATIO


@dataclass(frozen=True)
class _Table:
    caption: str
    titles: Sequence[str]
    rows: Callable[[Outcome], Iterator[Row]]


_TABLES = {
    "state": _Table(
        "The state after the load.",
        [
            "keys",
            "bytes a key",
            "MiB by calibration",
            "MiB in the in-memory run",
            "MiB in memory",
            "MiB stored",
            "load rows/s",
        ],
        _state,
    ),
    "memory": _Table(
        f"Peak resident memory. Target: at most {MOST_MEMORY_RATIO:g} times the limit.",
        ["MiB in the load", "MiB in the whole run", "reached in", "ratio"],
        _memory,
    ),
    "skewed": _Table(
        f"Skewed keys. Target: at least {LEAST_SKEWED_RATIO:g} times the in-memory run.",
        ["seconds", "rows/s", "rows/s in memory", "MiB in memory at its end", "ratio"],
        _skewed,
    ),
    "uniform": _Table("Uniform keys.", ["seconds", "rows/s"], _uniform),
    "flink": _Table(
        f"Against Flink on RocksDB. Target: {LEAST_FLINK_RATIO:g} times Flink on uniform keys.",
        ["phase", "rows that Flink did", "Tidemill rows/s", "Flink rows/s", "ratio"],
        _flink,
    ),
    "restart": _Table(
        f"Seconds to the first answer after `kill -9`. Target: under {MOST_RESTART_SECONDS:g}.",
        ["under load", "slowest of those", "after `CHECKPOINT`"],
        _restart,
    ),
    "steady": _Table(
        f"Steady load. Target: the slowest batch at most {MOST_SLOWEST_RATIO:g} times the median.",
        ["batches", "keys at the end", "MiB stored", "median ms", "p99 ms", "slowest ms", "ratio"],
        _steady,
    ),
}


def show(outcomes: Sequence[Outcome], measures: Sequence[str]) -> list[str]:
    """Print the tables of the measures, and return the targets that were missed."""
    missed = []
    for measure, table in _TABLES.items():
        if measure != "state" and measure not in measures:
            continue
        print(f"\n{table.caption}\n\n{heading(['workload'], table.titles)}")
        for outcome in outcomes:
            for cells, is_met in table.rows(outcome):
                print(line([f"`{outcome.name}`", *cells]))
                if is_met is False:
                    missed.append(f"the {measure} target of {outcome.name}")
    return missed
