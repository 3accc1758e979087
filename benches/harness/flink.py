"""Flink's side: compile `flink/Job.java` and run it, locally and on loopback."""

import hashlib
import math
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import distribution
from pathlib import Path

from harness.install import BENCHES
from harness.model import CORES, Dataset, RaceError, Sample, Stream, Workload, progress, quote
from harness.process import call, measure_inside

_SETTINGS = {
    "execution.runtime-mode": "streaming",
    "parallelism.default": str(CORES),
    "pipeline.object-reuse": "true",
    # The counterpart of Tidemill's batches: a second, or one file of events.
    "table.exec.mini-batch.enabled": "true",
    "table.exec.mini-batch.allow-latency": "1 s",
    "table.exec.mini-batch.size": "200000",
    "table.local-time-zone": "UTC",
    "state.backend.type": "hashmap",
    "execution.checkpointing.interval": "10 s",
    # With checkpoints on, a failing job would otherwise be retried for ever.
    "restart-strategy.type": "none",
    "rest.address": "127.0.0.1",
    "rest.bind-address": "127.0.0.1",
    "jobmanager.bind-host": "127.0.0.1",
    "taskmanager.bind-host": "127.0.0.1",
}
# `TIMESTAMP` alone would refuse the `Z` that ends the events' times.
_TYPES = {"VARCHAR": "STRING", "TIMESTAMP": "TIMESTAMP_LTZ(3)"}
_FORMATS = {
    "text": "'format' = 'raw'",
    "json": "'format' = 'json', 'json.timestamp-format.standard' = 'ISO-8601'",
}


def _table(stream: Stream, folder: Path, windowed: bool) -> str:
    """Declare the stream over the files in `folder`, with event time in `ts` if it is needed."""
    columns = [f"{name} {_TYPES.get(kind, kind)}" for name, kind in stream.columns.items()]
    if windowed:
        if "ts" not in stream.columns:
            # A file's name is its batch, and batches are a second apart.
            columns += [
                "`file.name` STRING NOT NULL METADATA",
                "ts AS TO_TIMESTAMP_LTZ(CAST(SPLIT_INDEX(`file.name`, '.', 0) AS BIGINT), 0)",
            ]
        # Files are read in no fixed order, so a lag shorter than the input would drop rows.
        columns.append("WATERMARK FOR ts AS ts - INTERVAL '1' HOUR")
    options = f"'connector' = 'filesystem', 'path' = {quote(folder)}, {_FORMATS[stream.format]}"
    return f"CREATE TABLE {stream.name} ({', '.join(columns)}) WITH ({options})"


@dataclass(frozen=True)
class Setup:
    """What a benchmark adds to the common settings."""

    # Twice Spark's, because a window's state stays until the input ends.
    heap: Sequence[str] = ("-Xmx8g",)
    settings: Mapping[str, str] = field(default_factory=dict)
    # Java files whose classes go before Flink's own.
    sources: Sequence[Path] = ()


def environment() -> dict[str, str]:
    """Return the environment without the settings of another Flink or Hadoop on this machine."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("FLINK_", "HADOOP_"))}


def _tool(name: str) -> str:
    if (path := shutil.which(name)) is None:
        raise RaceError(f"Flink needs a JDK's `{name}` on the PATH")
    return path


def _compile(sources: Sequence[Path], jars: Path, work: Path) -> Path:
    """Return the folder of the sources' classes, compiling them if they are not cached."""
    inputs = [*sources, BENCHES / "requirements.txt"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()
    classes = work / f"flink-jobs-{digest[:8]}"
    if not classes.exists():
        progress("compiling the Flink job")
        partial = classes.with_suffix(".partial")
        call([_tool("javac"), "-proc:none", "-cp", jars, "-d", partial, *sources])
        partial.rename(classes)
    return classes


class Flink:
    """The engine. Each run is a new JVM."""

    def __init__(self, work: Path, setup: Setup) -> None:
        package = distribution("apache-flink-libraries")
        self.version = package.version
        jars = Path(str(package.locate_file("pyflink"))) / "lib" / "*"
        classes = _compile([BENCHES / "flink" / "Job.java", *setup.sources], jars, work)
        # The same collector as Spark's.
        self._java = [_tool("java"), *setup.heap, "-XX:+UseParallelGC", "-cp", f"{classes}:{jars}"]
        self._settings = {**_SETTINGS, **setup.settings}

    def run(self, workload: Workload, data: Dataset, scratch: Path) -> Sample | None:
        """Run the job on the first few files to warm the JVM, and then time it on all of them."""
        query = workload.flink
        if query is None:
            return None
        warm_up, timed = (
            f"{_table(data.stream, folder, query.windowed)};\n{query.sql}"
            for folder in (data.copy_for_warm_up(scratch), data.folder)
        )
        return self.run_scripts(warm_up, timed, scratch)

    def run_scripts(
        self, warm_up: str, timed: str, scratch: Path, timeout: float = math.inf
    ) -> Sample:
        """Run both scripts and time the second, whose seconds are infinite if it times out."""
        command = self.command(warm_up, timed, scratch, timeout)
        return measure_inside(command, scratch, environment())

    def command(
        self, warm_up: str, timed: str, scratch: Path, timeout: float = math.inf
    ) -> list[str]:
        """Write both scripts to `scratch`, and return the command that runs them there."""
        (scratch / "warm-up.sql").write_text(warm_up)
        (scratch / "timed.sql").write_text(timed)
        settings = self._settings | {"execution.checkpointing.dir": f"file://{scratch}/checkpoints"}
        command = [*self._java, f"-Djava.io.tmpdir={scratch}", "Job", "warm-up.sql", "timed.sql"]
        command += ["Infinity" if math.isinf(timeout) else str(timeout)]
        command += [f"{key}={value}" for key, value in settings.items()]
        return command
