"""Turn the samples into a Markdown table of medians, under a caption that says what was run."""

import platform
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from harness.model import ENGINES, Dataset, Engine, Options, Sample

_LABELS = ["workload", "engine"]
_FIGURES = ["seconds", "ms a file", "rows/s", "MB/s", "peak MB", "speed ratio", "memory ratio"]


@dataclass
class Result:
    """One workload's runs, by engine."""

    workload: str
    data: Dataset
    samples: dict[str, list[Sample]] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)

    def medians(self) -> dict[str, Sample]:
        """Return the medians of the engines that never failed."""
        return {
            engine: Sample(median(s.seconds for s in runs), median(s.peak_bytes for s in runs))
            for engine, runs in self.samples.items()
            if engine not in self.failed
        }


def figure(value: float) -> str:
    """Keep three significant digits, or every whole one."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def _rows(result: Result) -> Iterator[list[str]]:
    medians, data = result.medians(), result.data
    megabytes = sum(file.stat().st_size for file in data.files) / 1e6
    ours = medians.get("tidemill")
    for engine, title in ENGINES.items():
        labels = [f"`{result.workload}`", title]
        if engine in result.failed:
            yield [*labels, "failed"]
        elif cost := medians.get(engine):
            figures = [
                cost.seconds,
                cost.seconds * 1000 / len(data.files),
                data.rows / cost.seconds,
                megabytes / cost.seconds,
                cost.peak_bytes / 1e6,
            ]
            if ours and engine != "tidemill":
                figures += [cost.seconds / ours.seconds, ours.peak_bytes / cost.peak_bytes]
            yield [*labels, *map(figure, figures)]


def line(cells: Sequence[str]) -> str:
    """Write one row of a Markdown table."""
    return f"| {' | '.join(cells)} |"


def heading(labels: Sequence[str], figures: Sequence[str]) -> str:
    """Open a Markdown table whose labels are followed by right-aligned figures."""
    return line([*labels, *figures]) + "\n" + line(["---"] * len(labels) + ["--:"] * len(figures))


def table(results: list[Result]) -> str:
    """Write one row for each workload and engine."""
    width = len(_LABELS + _FIGURES)
    rows = [row + [""] * (width - len(row)) for result in results for row in _rows(result)]
    return "\n".join([heading(_LABELS, _FIGURES), *map(line, rows)])


def hardware(cores: int) -> str:
    """Name the processor and the number of its cores in use."""
    model = re.search(r"^model name\s*: (.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return f"CPU: {model[1] if model else platform.machine()}. Cores: {cores}."


def run_counts(runs: Mapping[str, int]) -> str:
    """Say how many runs each engine had."""
    counts = ", ".join(f"{ENGINES[name]} {count}" for name, count in runs.items())
    if len(set(runs.values())) == 1:
        counts = str(max(runs.values()))
    return f"Runs behind each median: {counts}."


def caption(engines: dict[str, Engine], cores: int, options: Options) -> str:
    """Name the versions, the hardware and the size, without which the figures mean little."""
    versions = ", ".join(f"{ENGINES[name]} {engine.version}" for name, engine in engines.items())
    runs = run_counts({name: options.runs_of(name) for name in engines})
    return (
        f"{versions}. {hardware(cores)} Scale: {options.scale:g}. {runs}\n"
        "A ratio is Tidemill's throughput, or its peak memory, over that of the row's engine."
    )
