"""Spark, pyarrow and DuckDB read a partitioned sink with awkward values as it was written."""

import json
import os
import sys
import time
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import duckdb
import pyarrow.dataset
import pyarrow.parquet
from pyspark.sql import SparkSession

from calls import call, sql

CITIES = [
    "Zürich",
    "東京",
    "a b",
    "a/b",
    "a=b",
    "50%",
    "%41",
    "a+b",
    "a:b#c?",
    'it\'s "x"',
    "..",
    "a\nb",
    "",
    None,
]
HOUR = datetime(2026, 3, 14, 9)
AT = datetime(2026, 3, 14, 8, 30, 0, 123456, tzinfo=UTC)
COLUMNS = ["id", "city", "day", "hour", "at", "price", "big"]

sql("""
    CREATE STREAM s (id BIGINT, city VARCHAR, at TIMESTAMPTZ, price DECIMAL(12, 2), big BIGINT);
    CREATE QUERY q AS
    SELECT *, DATE '2026-03-14' AS day, TIMESTAMP '2026-03-14 09:00' AS hour FROM s;
    CREATE SINK k FROM q WITH (path = 'out', partition_by = 'day, hour, city');
    CREATE SINK packed FROM q WITH (path = 'packed', integer_encoding = 'delta')""")
records = [
    {
        "id": number,
        "city": city,
        "at": "2026-03-14T09:30:00.123456+01:00",
        "price": "-0.10",
        "big": -(2**63),
    }
    for number, city in enumerate(CITIES)
]
assert call("POST", "/v1/streams/s", json.dumps(records))[0] == 200
assert call("POST", "/v1/clock/tick")[0] == 200
# As in Hive, an empty string becomes NULL.
expected = [
    (number, city or None, date(2026, 3, 14), HOUR, AT, Decimal("-0.10"), -(2**63))
    for number, city in enumerate(CITIES)
]

os.environ.update(TZ="UTC", SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
time.tzset()
spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
frame = spark.read.parquet("out")
# Spark's `timestamp` is an instant. A time that is not marked as UTC would be a `timestamp_ntz`.
assert dict(frame.dtypes)["at"] == "timestamp", frame.dtypes
rows = [
    (*row[:4], row.at.replace(tzinfo=UTC), *row[5:])
    for row in frame.select(*COLUMNS).orderBy("id").collect()
]
spark.stop()
assert rows == expected, rows

# pyarrow infers only integers and text from a folder's name.
keys = pyarrow.schema(
    [("day", pyarrow.date32()), ("hour", pyarrow.timestamp("us")), ("city", pyarrow.string())]
)
dataset = pyarrow.dataset.dataset(
    "out", partitioning=pyarrow.dataset.partitioning(keys, flavor="hive")
)
rows = [tuple(row.values()) for row in dataset.to_table(columns=COLUMNS).sort_by("id").to_pylist()]
assert rows == expected, rows

names = ", ".join(f'"{name}"' for name in COLUMNS)
# DuckDB infers a folder's type before it decodes the colons of a time.
files = "read_parquet('out/**/*.parquet', hive_types = {'hour': TIMESTAMP})"
found = duckdb.sql(f"SELECT {names} FROM {files} ORDER BY id")
rows = [tuple(row.values()) for row in found.to_arrow_table().to_pylist()]
assert rows == expected, rows


def encodings(folder):
    """Return the encodings in one of the folder's files."""
    group = pyarrow.parquet.read_metadata(next(Path(folder).rglob("*.parquet"))).row_group(0)
    return {
        encoding
        for column in range(group.num_columns)
        for encoding in group.column(column).encodings
    }


assert encodings("out") <= {"PLAIN", "RLE", "RLE_DICTIONARY"}, encodings("out")
assert "DELTA_BINARY_PACKED" in encodings("packed")
assert pyarrow.parquet.read_table("packed")["big"].to_pylist() == [-(2**63)] * len(CITIES)
