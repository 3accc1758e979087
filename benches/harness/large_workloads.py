"""The workloads of `large_state.py`, as each engine asks them of the view `events`."""

from dataclasses import dataclass

from harness import large_input
from harness.large_input import PRIME, Plan

_FORGET = "WITH (remember = '1s')"
_COLUMNS = "k STRING, n BIGINT, total BIGINT"
_TOTALS = (
    "count(*) AS n, sum(v) AS total, sum(v * v) AS squares, min(v) AS low, max(v) AS high, "
    "min(id) AS first_id, max(id) AS last_id"
)
_TOTAL_NAMES = "k, n, total, squares, low, high, first_id, last_id"
# Fewer, because a session itself takes more room than a group.
_VISITS = "count(*) AS n, sum(v) AS total"
_JOIN = "SELECT a.k, a.v AS n, b.v AS total, a.note FROM {accounts} a JOIN {orders} b ON a.k = b.k"
_ACCOUNTS = "(SELECT k, v, note FROM events WHERE id < {keys})"
_ORDERS = "(SELECT k, v FROM events WHERE id >= {keys})"


@dataclass(frozen=True)
class Workload:
    """Statements in which `{keys}` and `{gap}` stand for those of the plan."""

    # Ends in the query `answer`.
    tidemill: str
    flink: str
    flink_columns: str
    # Whether Flink needs a watermark.
    is_windowed: bool = False
    # The status that describes the state, and its fields for the bytes and the keys.
    status: str = "/v1/queries/answer"
    bytes_field: str = "state_bytes"
    keys_field: str = "state_keys"


def _answer(columns: str, rows: str) -> str:
    """Reduce a batch's output to one row. The digest covers every column."""
    return (
        f"CREATE QUERY answer {_FORGET} AS SELECT count(*) AS changed, sum(n) AS n, "
        f"sum(total) AS total, sum(xxhash64({columns}) % {PRIME}) AS digest FROM {rows}"
    )


def _inserts(relation: str) -> str:
    return f"CHANGES({relation}) WHERE _op = 'insert'"


_RUNNING_JOIN = _JOIN.format(accounts=f"RUNNING({_ACCOUNTS})", orders=f"RUNNING({_ORDERS})")

WORKLOADS = {
    "aggregate": Workload(
        _answer(_TOTAL_NAMES, _inserts(f"(SELECT k, {_TOTALS} FROM RUNNING(events) GROUP BY k)")),
        f"SELECT k, {_TOTALS} FROM events GROUP BY k",
        f"{_COLUMNS}, squares BIGINT, low BIGINT, high BIGINT, first_id BIGINT, last_id BIGINT",
    ),
    "join": Workload(
        _answer("k, n, total, note", _inserts(f"({_RUNNING_JOIN})")),
        _JOIN.format(accounts=_ACCOUNTS, orders=_ORDERS),
        f"{_COLUMNS}, note STRING",
    ),
    "merge": Workload(
        "CREATE TABLE t (k VARCHAR PRIMARY KEY, n BIGINT, total BIGINT, note VARCHAR);"
        f"CREATE QUERY writer {_FORGET} AS MERGE INTO t USING events e ON t.k = e.k "
        "WHEN MATCHED THEN UPDATE SET n = n + 1, total = total + e.v, note = e.note "
        "WHEN NOT MATCHED THEN INSERT VALUES (e.k, 1, e.v, e.note);"
        + _answer("k, n, total, note", _inserts("t")),
        # Flink has no MERGE. This keeps and updates the same row for each key.
        "SELECT k, count(*) AS n, sum(v) AS total, last_value(note) AS note FROM events GROUP BY k",
        f"{_COLUMNS}, note STRING",
        status="/v1/tables/t",
        bytes_field="bytes",
        keys_field="rows",
    ),
    "session": Workload(
        _answer(
            "k, n, total",
            f"(SELECT k, {_VISITS} FROM SESSION(events, ts, '{{gap}} seconds', k) "
            "GROUP BY k, window_start, window_end)",
        ),
        f"SELECT k, {_VISITS} FROM TABLE(SESSION(TABLE events PARTITION BY k, DESCRIPTOR(ts), "
        "INTERVAL '{gap}' SECOND(9))) GROUP BY k, window_start, window_end",
        _COLUMNS,
        is_windowed=True,
    ),
}


def fill(sql: str, plan: Plan) -> str:
    """Put the plan's numbers into a workload's statements."""
    return sql.format(keys=plan.keys, gap=plan.gap // 1000)


def script(name: str, plan: Plan) -> str:
    """Write all of Tidemill's statements. The batch interval decides the rows in a batch."""
    events = large_input.events(large_input.index(plan), "numbers", "VARCHAR")
    return (
        "CREATE STREAM numbers (id BIGINT, ts TIMESTAMP(3), WATERMARK FOR ts AS ts) "
        "WITH (connector = 'generator', rate = 1000, remember = '1s');"
        f"CREATE VIEW events AS {events}; {fill(WORKLOADS[name].tidemill, plan)}"
    )
