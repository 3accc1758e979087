"""Run `duck_job.py SQL` on DuckDB, and write the time that it took to `seconds.txt`.

The clock starts after the import, so Python's start-up is not charged to DuckDB.
"""

import sys
import time
from pathlib import Path

import duckdb


def main(sql: str) -> None:
    """Time the statements."""
    with duckdb.connect() as db:
        started = time.perf_counter()
        db.execute(sql)
        Path("seconds.txt").write_text(str(time.perf_counter() - started))


if __name__ == "__main__":
    main(sys.argv[1])
