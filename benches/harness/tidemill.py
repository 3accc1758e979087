"""Tidemill's side: `tidemill run` on a fresh data folder, timed whole and then checked."""

from pathlib import Path

from harness.check import Checker
from harness.model import START, Dataset, Sample, Workload, quote
from harness.process import default_settings, measure, tidemill_version


def script(workload: Workload, data: Dataset, out: Path) -> str:
    """Write the SQL that reads one file per batch and sends the query's result to Parquet."""
    stream = data.stream
    columns = [f"{name} {kind}" for name, kind in stream.columns.items()]
    if workload.watermark:
        columns.append(f"WATERMARK FOR ts AS ts - INTERVAL {quote(workload.watermark)}")
    return (
        f"CREATE STREAM {stream.name} ({', '.join(columns)})\n"
        f"WITH (connector = 'files', path = {quote(data.folder)}, format = '{stream.format}', "
        "max_files_per_batch = 1);\n"
        f"CREATE QUERY {workload.name} AS {workload.tidemill};\n"
        f"CREATE SINK out FROM {workload.name}\n"
        f"WITH (connector = 'files', format = 'parquet', path = {quote(out)});\n"
    )


class Tidemill:
    """The engine. A run with a wrong answer fails, and so yields no figure."""

    def __init__(self, binary: Path, work: Path) -> None:
        self._binary = binary
        self._work = work
        self._checker = Checker(work)
        self.version = tidemill_version(binary)

    def run(self, workload: Workload, data: Dataset, scratch: Path) -> Sample:
        """Run once and check the output."""
        out, sql = scratch / "out", scratch / "script.sql"
        sql.write_text(script(workload, data, out))
        flags: list[str | Path] = ["--data", scratch / "data", "--final", "--start", START]
        sample = measure(
            [self._binary, "run", sql, *flags, "--allow-path", self._work],
            scratch,
            default_settings(),
        )
        self._checker.check(workload, data, out)
        return sample
