"""The table of the Nexmark race, in which a job that timed out gives bounds and never figures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean, median

from harness.model import Sample
from harness.report import figure, heading, line

_TITLES = ["Tidemill events/s", "Flink events/s", "ratio", "Tidemill peak MB", "Flink peak MB"]


@dataclass
class Row:
    """One query's runs, by engine. A run that passed the timeout has infinite seconds."""

    query: str
    events: int
    timeout: float
    samples: dict[str, list[Sample]] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)

    @property
    def is_bound(self) -> bool:
        """Whether Flink's median rests on a run that timed out."""
        return math.isinf(median(run.seconds for run in self.samples["flink"]))

    @property
    def ratio(self) -> float | None:
        """Tidemill's throughput over Flink's, or the least that it can be, if both have one."""
        if self.failed or "flink" not in self.samples:
            return None
        return self._seconds("flink") / self._seconds("tidemill")

    def line(self) -> str:
        """Write the row in Markdown."""
        (ours, our_peak), (theirs, their_peak) = self._cells("tidemill"), self._cells("flink")
        ratio = "" if self.ratio is None else _bounded(self.ratio, self.is_bound)
        return line([self.query, ours, theirs, ratio, our_peak, their_peak])

    def _seconds(self, engine: str) -> float:
        seconds = [run.seconds for run in self.samples[engine]]
        if math.isinf(median(seconds)):
            return median(min(value, self.timeout) for value in seconds)
        return median(seconds)

    def _cells(self, engine: str) -> tuple[str, str]:
        if engine in self.failed:
            return "failed", ""
        if engine not in self.samples:
            return "sits out", ""
        if engine == "flink" and self.is_bound:
            return f"over {self._seconds(engine):g} s", ""
        peak = median(run.peak_bytes for run in self.samples[engine])
        return figure(self.events / self._seconds(engine)), figure(peak / 1e6)


def _bounded(value: float, is_bound: bool) -> str:
    return f"over {figure(value)}" if is_bound else figure(value)


def table(rows: Sequence[Row]) -> str:
    """Write one row for each query."""
    return "\n".join([heading(["query"], _TITLES), *(row.line() for row in rows)])


def summary(rows: Sequence[Row]) -> str:
    """Give the geometric mean and the lowest of the ratios."""
    ratios = [(row.ratio, row) for row in rows if row.ratio is not None]
    if not ratios:
        return "No query has a ratio."
    mean = geometric_mean(ratio for ratio, _ in ratios)
    least, lowest = min(ratios, key=lambda pair: pair[0])
    return (
        f"Queries with a ratio: {len(ratios)} of {len(rows)}. "
        f"Geometric mean: {_bounded(mean, any(row.is_bound for _, row in ratios))}. "
        f"Lowest: {_bounded(least, lowest.is_bound)} ({lowest.query})."
    )
