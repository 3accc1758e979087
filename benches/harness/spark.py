"""Spark's side: compile the Scala jobs in `spark/`, and run them locally and on loopback."""

import hashlib
import os
import shutil
from importlib.metadata import distribution
from pathlib import Path

from harness.install import BENCHES
from harness.model import CORES, Dataset, DStreams, RaceError, Sample, Workload, progress
from harness.process import call, measure_inside

_SETTINGS = {
    "spark.master": f"local[{CORES}]",
    "spark.serializer": "org.apache.spark.serializer.KryoSerializer",
    "spark.default.parallelism": str(CORES),
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.log.level": "ERROR",
    # Room for all the state, and the collector that favours throughput over short pauses.
    "spark.driver.memory": "4g",
    "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
    # Nothing crosses a network, so compression would only cost CPU.
    "spark.shuffle.compress": "false",
    "spark.broadcast.compress": "false",
}
_STRUCTURED_SETTINGS = {
    "spark.sql.shuffle.partitions": str(CORES),
    "spark.sql.session.timeZone": "UTC",
    # The default of 4 MB splits a batch's one file unevenly between the cores.
    "spark.sql.files.openCostInBytes": "65536",
    # What the other engines write, in place of the wider INT96.
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    # Without Hadoop's native library, the default manager forks `readlink` for every rename, and
    # each checksum file costs a fork of `chmod`.
    "spark.sql.streaming.checkpointFileManagerClass": (
        "org.apache.spark.sql.execution.streaming.checkpointing."
        "FileSystemBasedCheckpointFileManager"
    ),
    "spark.sql.streaming.checkpoint.fileChecksum.enabled": "false",
    # No `.crc` files either. DStreams cannot have this, because `textFile` refuses it.
    "spark.hadoop.fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",
}


def _compile(home: Path, work: Path) -> Path:
    """Return the jobs' jar, built with the Scala compiler that comes among Spark's own jars."""
    sources = sorted((BENCHES / "spark").glob("*.scala"))
    inputs = [*sources, BENCHES / "requirements.txt"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()
    jar = work / f"spark-jobs-{digest[:8]}.jar"
    if not jar.exists():
        progress("compiling the Spark jobs")
        partial = jar.with_suffix(".partial.jar")
        scalac = ["scala.tools.nsc.Main", "-usejavacp", "-deprecation"]
        call(["java", "-cp", home / "jars" / "*", *scalac, "-d", partial, *sources])
        partial.rename(jar)
    return jar


def _job(workload: Workload) -> tuple[str, dict[str, str], list[str]]:
    """Return the main class, its settings, and the arguments that follow the two input folders."""
    job, stream = workload.spark, workload.stream
    if isinstance(job, DStreams):
        return "org.apache.spark.streaming.DStreams", _SETTINGS, [job.job]
    schema = ", ".join(
        f"{name} {'STRING' if kind == 'VARCHAR' else kind}" for name, kind in stream.columns.items()
    )
    delay = [workload.watermark] if workload.watermark else []
    arguments = [stream.name, stream.format, schema, job.sql, job.mode, *delay]
    return "race.Structured", _SETTINGS | _STRUCTURED_SETTINGS, arguments


class Spark:
    """The engine. Each run is a new JVM."""

    def __init__(self, work: Path) -> None:
        if shutil.which("java") is None:
            raise RaceError("Spark needs `java` on the PATH: install it, or see --engines")
        package = distribution("pyspark")
        self.version = package.version
        self._home = Path(str(package.locate_file("pyspark")))
        self._jar = _compile(self._home, work)

    def run(self, workload: Workload, data: Dataset, scratch: Path) -> Sample:
        """Run the job on the first few files to warm the JVM, and then time it on all of them."""
        warm_up = data.copy_for_warm_up(scratch)
        main, settings, arguments = _job(workload)
        command: list[str | Path] = [self._home / "bin" / "spark-submit", "--class", main]
        for key, value in {**settings, "spark.local.dir": str(scratch / "local")}.items():
            command += ["--conf", f"{key}={value}"]
        command += [self._jar, warm_up, data.folder, *arguments]
        # Another Spark or Hadoop on this machine must not lend its settings.
        env = {k: v for k, v in os.environ.items() if not k.startswith(("SPARK_", "HADOOP_"))}
        env |= {"SPARK_HOME": str(self._home), "SPARK_LOCAL_IP": "127.0.0.1"}
        return measure_inside(command, scratch, env)
