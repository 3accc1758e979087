"""Flink's side: run `flink/Job.java` from source, locally and on loopback."""

import os
import shutil
from importlib.metadata import distribution
from pathlib import Path

from harness.install import BENCHES
from harness.model import CORES, Dataset, RaceError, Sample, Stream, Workload, quote
from harness.process import measure_inside

# The same heap and collector as Spark's.
_JVM_OPTIONS = ["-Xmx4g", "-XX:+UseParallelGC"]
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


class Flink:
    """The engine. Each run is a new JVM."""

    def __init__(self) -> None:
        java = shutil.which("java")
        if java is None:
            raise RaceError("Flink needs a JDK's `java` on the PATH: install it, or see --engines")
        package = distribution("apache-flink-libraries")
        self.version = package.version
        self._java = java
        self._jars = Path(str(package.locate_file("pyflink"))) / "lib" / "*"

    def run(self, workload: Workload, data: Dataset, scratch: Path) -> Sample | None:
        """Run the job on the first few files to warm the JVM, and then time it on all of them."""
        query = workload.flink
        if query is None:
            return None
        folders = [data.copy_for_warm_up(scratch), data.folder]
        settings = {**_SETTINGS, "execution.checkpointing.dir": f"file://{scratch}/checkpoints"}
        command: list[str | Path] = [self._java, *_JVM_OPTIONS, f"-Djava.io.tmpdir={scratch}"]
        command += ["-cp", self._jars, BENCHES / "flink" / "Job.java"]
        command += [_table(data.stream, folder, query.windowed) for folder in folders]
        command += [query.sql, *(f"{key}={value}" for key, value in settings.items())]
        # Another Flink or Hadoop on this machine must not lend its settings.
        env = {k: v for k, v in os.environ.items() if not k.startswith(("FLINK_", "HADOOP_"))}
        return measure_inside(command, scratch, env)
