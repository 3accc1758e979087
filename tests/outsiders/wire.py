"""Uses the Postgres protocol through psycopg."""

import datetime as dt
import os
import sys
import threading
import urllib.request
from decimal import Decimal

import psycopg

db = psycopg.connect(sys.argv[1], autocommit=True)


def tick():
    """Run one batch."""
    urllib.request.urlopen(os.environ["TIDEMILL_URL"] + "/v1/clock/tick", b"").read()


def rows(sql, *values, **options):
    """Run a statement and return its rows."""
    return db.execute(sql, values or None, **options).fetchall()


def refusal(action):
    """Return the error that an action must end in."""
    try:
        action()
    except psycopg.Error as error:
        return error
    raise AssertionError("it was accepted")


db.execute("""CREATE STREAM s (id BIGINT, t VARCHAR, f DOUBLE, d DECIMAL(20, 4), b BOOLEAN,
    at TIMESTAMP, day DATE, raw BYTEA, tags VARCHAR[], ns INT[])""")
db.execute("CREATE QUERY q WITH (remember = %s) AS SELECT * FROM s WHERE id > %s", ["1 hour", -5])
odd = "it's \\ a\t\"line\",\n$1 '); DROP STREAM s; -- é"
row = (
    -1,
    odd,
    0.1,
    Decimal("-12345678901234.0625"),
    True,
    dt.datetime(2026, 3, 14, 9, 30, 0, 123456),
)
row += (dt.date(1999, 12, 31), b"\x00\xff'\\", ["a b", None, 'q"', "NULL", ""], [1, 2])
nulls = (2, *[None] * 9)
for mark in ["%t", "%b"]:
    for values in [row, nulls]:
        assert db.execute(f"INSERT INTO s VALUES ({', '.join([mark] * 10)})", values).rowcount == 1
types = ["int8", "text", "float8", "numeric", "bool", "timestamp", "date", "bytea"]
types += ["text[]", "int4[]"]
for form in ["text", "binary"]:
    with db.cursor().copy(f"COPY s FROM STDIN (FORMAT {form})") as copy:
        copy.set_types(types)
        copy.write_row(row)
        copy.write_row(nulls)
tick()
for binary in [False, True]:
    found = rows("SELECT * FROM q", binary=binary)
    assert found == [row, nulls] * 4, found
assert rows("SELECT 5-%s, %s + INTERVAL '1 day' LIMIT %s", -3, dt.timedelta(hours=1), 1) == [
    (8, dt.timedelta(hours=25))
]
assert rows("SELECT %s, %s, [%s]", 1, 1, 1) == [(1, 1, [1])]
wide = "SELECT named_struct('a', 1), [[1]], NULL, arrow_cast(7, 'UInt64'), "
wide += "CAST(%s AS DECIMAL(38, 0)), 'inf'::DOUBLE"
assert rows(wide, "9" * 38) == [({"a": 1}, [[1]], None, 7, int("9" * 38), float("inf"))]

assert rows(r"SELECT '\x00ff'::bytea, [0.001::decimal(38, 30)] FROM public.q LIMIT 1") == [
    (b"\x00\xff", [0.001])
]
assert "too far" in str(refusal(lambda: rows("SELECT arrow_cast(2000000000, 'Date32')")))
db.execute("CREATE FUNCTION plus(BIGINT) RETURNS BIGINT RETURN $1 + 1", prepare=True)
with db.transaction(), db.transaction(force_rollback=True):
    assert rows("SELECT plus(1)") == [(2,)]
with db.cursor().copy("COPY s (t) FROM STDIN") as copy:
    copy.write("\\.\nafter the end\n")

for form in ["text", "csv"]:
    with db.cursor().copy(f"COPY (SELECT * FROM q LIMIT 2) TO STDOUT (FORMAT {form})") as copy:
        data = b"".join(copy)
    with db.cursor().copy(f"COPY s FROM STDIN (FORMAT {form})") as copy:
        copy.write(data)


def copy_bad_row():
    """Copy rows of which the second is no number."""
    with db.cursor().copy("COPY s (id) FROM STDIN") as copy:
        copy.write("1\nx\n")


assert "line 2" in str(refusal(copy_bad_row))
tick()
assert rows("SELECT * FROM q") == [row, nulls] * 2

db.execute("CREATE TABLE kv (k VARCHAR PRIMARY KEY, v BIGINT)")
db.cursor().executemany("INSERT INTO kv VALUES (%s, %s)", [(str(n), n) for n in range(8)])
assert db.execute("UPDATE kv SET v = v + %s WHERE v < %s", [10, 3]).rowcount == 3
assert [rows("SELECT v FROM kv WHERE k = %s", key, prepare=True) for key in "17"] == [
    [(11,)],
    [(7,)],
]
assert rows("SHOW TABLES") == [("kv", 8)]
error = refusal(lambda: db.execute("BEGIN; SELECT 1;\nSELECT nope FROM kv"))
assert (error.sqlstate, error.diag.statement_position) == ("42000", "25"), vars(error.diag)
db.execute("DELETE FROM kv")
assert "nothing was rolled back" in str(refusal(lambda: db.execute("ROLLBACK")))
db.execute("BEGIN; SAVEPOINT a; INSERT INTO kv VALUES ('1', 1); SAVEPOINT b; ROLLBACK TO b")
for back in ["ROLLBACK TO SAVEPOINT a", "ROLLBACK WORK TO a"]:
    assert "nothing was rolled back" in str(refusal(lambda back=back: db.execute(back)))
assert "no savepoint b" in str(refusal(lambda: db.execute("ROLLBACK TO b")))
db.execute("RELEASE a; COMMIT")
assert "allowed paths" in str(
    refusal(lambda: db.execute("CREATE SINK o FROM q WITH (path = %s)", ["/etc"]))
)
assert "cannot also read" in str(refusal(lambda: rows("SELECT current_user, id FROM s")))
assert rows(
    "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1"
) == [("kv",), ("q",), ("s",)]

assert [found[:2] for found in rows("SUBSCRIBE q AFTER %s LIMIT 3", 1000)] == [
    (2000, -1),
    (2000, 2),
    (2000, -1),
]
other = psycopg.connect(sys.argv[1], autocommit=True)
following = db.cursor().stream("SUBSCRIBE q AFTER 2000")
for time in [3000, 4000]:
    other.execute("INSERT INTO s (id) VALUES (%s)", [time])
    threading.Thread(target=tick).start()
    assert next(following)[:2] == (time, time)
db.cancel_safe()
assert refusal(lambda: next(following)).sqlstate == "57014"
assert rows("SELECT 1") == [(1,)]
