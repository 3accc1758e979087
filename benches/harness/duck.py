"""DuckDB's side: the nearest one-shot query, over all the files into one Parquet file."""

import sys
from importlib.metadata import version
from pathlib import Path

from harness.model import Dataset, Sample, Workload, quote
from harness.process import measure_inside

_JOB = Path(__file__).with_name("duck_job.py")


def scan(data: Dataset) -> str:
    """Write the table function that reads the files, with nothing left for DuckDB to infer."""
    files = quote(data.folder / "*")
    columns = ", ".join(f"{name}: '{kind}'" for name, kind in data.stream.columns.items())
    if data.stream.format == "json":
        return f"read_json({files}, columns = {{{columns}}}, format = 'newline_delimited')"
    # The text has no commas, so as CSV it has one field to a line.
    return (
        f"read_csv({files}, columns = {{{columns}}}, "
        "header = false, quote = '', escape = '', auto_detect = false)"
    )


class DuckDB:
    """The engine."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self.version = version("duckdb")

    def run(self, workload: Workload, data: Dataset, scratch: Path) -> Sample | None:
        """Run once, if the workload has a one-shot form."""
        if workload.duckdb is None:
            return None
        sql = f"""
            SET threads = {self._cores};
            SET preserve_insertion_order = false;
            CREATE VIEW {data.stream.name} AS FROM {scan(data)};
            COPY ({workload.duckdb}) TO 'out.parquet' (FORMAT parquet)"""
        return measure_inside([sys.executable, "-I", _JOB, sql], scratch)
