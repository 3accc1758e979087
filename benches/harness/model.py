"""The types and constants that the harness shares. Standard library only."""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

ENGINES = {"tidemill": "Tidemill", "spark": "Spark", "flink": "Flink", "duckdb": "DuckDB"}
JVM_ENGINES = ("spark", "flink")
CORES = 2
# Where Tidemill's clock and the events' time both begin. Batch n is n seconds later.
START = "2026-01-01T00:00:00Z"
# A JVM's warm-up job reads one file in this many.
_WARM_UP_SHARE = 4


class RaceError(Exception):
    """A step failed or an answer was wrong; the message is for the person running the race."""


@dataclass(frozen=True)
class Stream:
    """A kind of input, under the name that every engine's SQL gives it."""

    name: str
    format: str
    columns: dict[str, str]
    files: int
    rows_per_file: int
    # Whether `--scale` changes the number of files, because their size is what is measured.
    scales_by_files: bool = False


@dataclass(frozen=True)
class Dataset:
    """A stream's generated files, in the order in which they become batches."""

    stream: Stream
    folder: Path
    files: list[Path]
    rows: int

    def copy_for_warm_up(self, scratch: Path) -> Path:
        """Return a new folder in `scratch` that holds the first few files."""
        folder = scratch / "warm-up"
        folder.mkdir()
        for file in self.files[: max(1, len(self.files) // _WARM_UP_SHARE)]:
            shutil.copy2(file, folder)
        return folder


@dataclass(frozen=True)
class DStreams:
    """A Spark job in `spark/DStreams.scala`, by name."""

    job: str


@dataclass(frozen=True)
class Structured:
    """A Spark Structured Streaming query and its output mode."""

    sql: str
    mode: str = "append"


@dataclass(frozen=True)
class FlinkSql:
    """A Flink SQL query, and whether it needs event time in the column `ts`."""

    sql: str
    windowed: bool = False


@dataclass(frozen=True)
class Workload:
    """One question, as each engine asks it."""

    name: str
    summary: str
    stream: Stream
    tidemill: str
    spark: DStreams | Structured
    # None where Flink sits out.
    flink: FlinkSql | None
    # The nearest one-shot query, or None where there is none.
    duckdb: str | None
    # DuckDB's SQL for every row that Tidemill must write: `batch`, then the query's columns.
    # Here the stream has a column `batch` too: the number of the row's file, from 1.
    answer: str
    # How far the watermark on `ts` lags, if the query needs one.
    watermark: str | None = None


@dataclass(frozen=True)
class Options:
    """The command line, with absolute paths."""

    binary: Path | None
    workloads: list[Workload]
    engines: list[str]
    runs: int
    jvm_runs: int
    scale: float
    work: Path
    chart: Path | None

    def runs_of(self, engine: str) -> int:
        """Return how many times the engine runs each workload."""
        return self.jvm_runs if engine in JVM_ENGINES else self.runs


@dataclass(frozen=True)
class Sample:
    """What one run cost."""

    seconds: float
    peak_bytes: float


class Engine(Protocol):
    """A contestant."""

    version: str

    def run(self, workload: Workload, data: Dataset, scratch: Path) -> Sample | None:
        """Run once in the empty folder `scratch`, or return None to sit this workload out."""


def quote(value: str | Path) -> str:
    """Write a SQL string literal."""
    return "'" + str(value).replace("'", "''") + "'"


def progress(message: str) -> None:
    """Say what is happening, and leave standard output to the table."""
    print(message, file=sys.stderr, flush=True)
