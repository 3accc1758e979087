"""The less common types of Parquet, Arrow and Avro, as PyArrow, DuckDB and fastavro write them."""

import io
from datetime import datetime, time
from pathlib import Path
from uuid import UUID

import duckdb
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq

from calls import sql

ID = UUID("00345678-1234-4234-8234-123456789abc")
files = []


def read(data, columns="", select="*", options=""):
    """Return the first value of each row of a file, and then the error of each rejected record."""
    name = f"s{len(files)}"
    files.append(Path(name).write_bytes(data))
    sql(f"CREATE STREAM {name} {columns} WITH (connector = 'files', path = '{name}'{options})")
    rows = sql(f"SELECT {select} FROM {name}") + sql(f"SELECT error FROM REJECTED({name})")
    return [next(iter(row.values())) for row in rows]


def check(found, wanted):
    """Fail, and show both, unless they are equal."""
    assert found == wanted, f"{found} is not {wanted}"


def parquet(values, **options):
    """Return a Parquet file with one column, v."""
    out = io.BytesIO()
    pq.write_table(pa.table({"v": values}), out, **{"store_schema": False, **options})
    return out.getvalue()


def arrow(values):
    """Return an Arrow file with one column, v."""
    out, table = io.BytesIO(), pa.table({"v": values})
    with pa.ipc.new_file(out, table.schema) as writer:
        writer.write(table)
    return out.getvalue()


def duck(select):
    """Return a SELECT's rows as DuckDB's Parquet file."""
    duckdb.sql(select).write_parquet("duck.parquet")
    return Path("duck.parquet").read_bytes()


def avro(kind, values):
    """Return an Avro file with one field, v."""
    out = io.BytesIO()
    schema = {"type": "record", "name": "row", "fields": [{"name": "v", "type": kind}]}
    fastavro.writer(out, schema, [{"v": value} for value in values])
    return out.getvalue()


times = [datetime(9999, 12, 31), datetime(1, 1, 1), None, datetime(1969, 12, 31, 23, 59, 59, 5)]
texts = ["9999-12-31T00:00:00Z", "0001-01-01T00:00:00Z", None, "1969-12-31T23:59:59.000005Z"]
for int96 in [True, False]:
    data = parquet(times, use_deprecated_int96_timestamps=int96)
    check(read(data, "(v TIMESTAMP(6))"), texts)
    check(read(data), texts)
    narrow = read(data, "(v TIMESTAMP)", options=", timezone = 'Asia/Tokyo'")
    check(narrow[:2], texts[2:])
    check(["outside the years 1677 to 2262" in error for error in narrow[2:]], [True, True])
    nested = parquet([{"n": 1, "at": times}], use_deprecated_int96_timestamps=int96)
    check(read(nested), [{"n": 1, "at": texts}])
exact = parquet(pa.array([-1], pa.timestamp("ns")), use_deprecated_int96_timestamps=True)
check(read(exact), ["1969-12-31T23:59:59.999999999Z"])
check(read(exact, "(v TIMESTAMP(3))"), ["1969-12-31T23:59:59.999Z"])
zoned = pa.array([0], pa.timestamp("ns", "America/New_York"))
data = parquet(zoned, use_deprecated_int96_timestamps=True, store_schema=True)
check(read(data, "(v DATE)"), ["1969-12-31"])

uuid_type = {"type": "string", "logicalType": "uuid"}
for data in [
    duck(f"SELECT * FROM (VALUES ('{ID}'::UUID), (NULL)) AS t(v)"),
    arrow(pa.array([ID.bytes, None], pa.uuid())),
    avro(["null", uuid_type], [ID, None]),
]:
    check(read(data), [str(ID), None])
    check(read(data, "(v BYTEA)"), [ID.hex, None])
for data in [
    duck(f"SELECT ['{ID}'::UUID] AS v"),
    avro({"type": "array", "items": uuid_type}, [[ID]]),
]:
    check(read(data), [[str(ID)]])
    check(read(data, "(v VARCHAR)"), [f'["{ID}"]'])

fixed = parquet(pa.array([b"ab", b"\xff\x00"], pa.binary(2)))
check(read(fixed), ["6162", "ff00"])
check(read(fixed, "(v VARCHAR)"), ["ab", "column v: ff00 is not UTF-8 text"])
inside = parquet(pa.array([[b"ab", b"\xff\x00"]], pa.list_(pa.binary(2))))
check(read(inside, "(v VARCHAR[])"), [["6162", "ff00"]])
check(read(parquet([{"inner": [b"\xff"]}]), "(v STRUCT<inner BYTEA[]>)"), [{"inner": ["ff"]}])

point = {"type": "record", "name": "point", "fields": [{"name": "x", "type": "int"}]}
mixed = avro(["null", "long", "string", point], [7, None, "x", {"x": 1}])
check(read(mixed), ["7", None, "x", '{"x":1}'])
check(read(mixed, "(v BIGINT)")[:3], [7, None, 'column v: "x" is not a number'])
check(read(avro(["null", "int", "double"], [1, 2.5, None])), [1.0, 2.5, None])
in_list = avro({"type": "array", "items": ["long", "string"]}, [[1, "x"]])
check(read(in_list), [["1", "x"]])
check(read(in_list, "(v VARCHAR)"), ['[1,"x"]'])

by_number = parquet(pa.array([[(1, "a"), (2, None)], None], pa.map_(pa.int32(), pa.string())))
check(read(by_number), ['{"1":"a","2":null}', None])
check(read(by_number, "(v MAP(VARCHAR, VARCHAR))", "v['1']"), ["a", None])
check(read(by_number, "(v MAP(BIGINT, VARCHAR))", "v[1]"), ["a", None])
check(read(duck("SELECT MAP {DATE '2026-03-14': [1]} AS v")), ['{"2026-03-14":[1]}'])

length = "INTERVAL '14 months 3 days 1.5 seconds'"
check(read(duck(f"SELECT {length} AS v"), select=f"v = {length}"), [True])
check(read(parquet([time(9, 30)])), ["09:30:00"])
check("is not a time of day" in read(parquet([930]), "(v TIME)")[0], True)
check(read(duck("SELECT 'infinity'::DATE AS v")), ["+5881580-07-11"])
