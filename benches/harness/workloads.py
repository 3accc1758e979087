"""The table of streams and workloads.

To add a workload, add an entry. Only one that Spark runs on DStreams needs code elsewhere: a case
in `spark/DStreams.scala`.
"""

from harness.model import DStreams, FlinkSql, Stream, Structured, Workload

LINES = Stream("lines", "text", {"line": "VARCHAR"}, files=40, rows_per_file=100_000)
EVENTS = Stream(
    "events",
    "json",
    {
        "user_id": "BIGINT",
        "url": "VARCHAR",
        "country": "VARCHAR",
        "amount": "BIGINT",
        "ts": "TIMESTAMP",
    },
    files=40,
    rows_per_file=200_000,
)
TAGS = Stream(
    "tags", "text", {"line": "VARCHAR"}, files=2_000, rows_per_file=100, scales_by_files=True
)

_GREP = "SELECT count(*) AS n FROM lines WHERE line LIKE '%abc%'"
_ETL = """
    SELECT user_id, upper(country) AS country, amount * 100 AS cents, url, ts
    FROM events WHERE amount > 100"""
_TOTALS = "SELECT user_id, count(*) AS n, sum(amount) AS total FROM events GROUP BY user_id"

_TABLE = [
    Workload(
        name="grep",
        summary="count matching lines",
        stream=LINES,
        tidemill=_GREP,
        spark=DStreams("grep"),
        flink=FlinkSql(_GREP),
        duckdb=_GREP,
        answer="SELECT batch, count(*) FILTER (line LIKE '%abc%') AS n FROM lines GROUP BY batch",
    ),
    Workload(
        name="topk",
        summary="the ten commonest words in a sliding window",
        stream=LINES,
        tidemill="""
            SELECT word, count(*) AS n
            FROM SLIDING(
                (SELECT unnest(string_to_array(line, ' ')) AS word FROM lines), '30 seconds')
            GROUP BY word ORDER BY n DESC, word LIMIT 10""",
        spark=DStreams("topk"),
        flink=FlinkSql(
            """
            WITH words AS (
                SELECT word, ts FROM lines CROSS JOIN UNNEST(SPLIT(line, ' ')) AS t (word)),
            counts AS (
                SELECT window_start, window_end, word, count(*) AS n
                FROM TABLE(
                    HOP(TABLE words, DESCRIPTOR(ts), INTERVAL '1' SECOND, INTERVAL '30' SECOND))
                GROUP BY window_start, window_end, word)
            SELECT window_end, word, n
            FROM (
                SELECT *, row_number() OVER (
                    PARTITION BY window_start, window_end ORDER BY n DESC, word) AS place
                FROM counts)
            WHERE place <= 10""",
            windowed=True,
        ),
        duckdb="""
            SELECT word, count(*) AS n
            FROM (SELECT unnest(string_split(line, ' ')) AS word FROM lines)
            GROUP BY word ORDER BY n DESC, word LIMIT 10""",
        answer="""
            WITH counts AS MATERIALIZED (
                SELECT batch, word, count(*) AS n
                FROM (SELECT batch, unnest(string_split(line, ' ')) AS word FROM lines)
                GROUP BY batch, word),
            windows AS (
                SELECT b.batch, word, sum(n)::BIGINT AS n
                FROM (SELECT DISTINCT batch FROM counts) b
                JOIN counts c ON c.batch > b.batch - 30 AND c.batch <= b.batch
                GROUP BY b.batch, word)
            SELECT batch, word, n FROM windows
            QUALIFY row_number() OVER (PARTITION BY batch ORDER BY n DESC, word) <= 10""",
    ),
    Workload(
        name="etl",
        summary="filter and reshape JSON",
        stream=EVENTS,
        tidemill=_ETL,
        spark=Structured(_ETL),
        # Writing is much of the work, and Flink's package has no Parquet writer.
        flink=None,
        duckdb=_ETL,
        answer=_ETL.replace("SELECT", "SELECT batch,", 1),
    ),
    Workload(
        name="totals",
        summary="running totals for a million users",
        stream=EVENTS,
        tidemill="""
            SELECT user_id, n, total
            FROM CHANGES((
                SELECT user_id, count(*) AS n, sum(amount) AS total
                FROM RUNNING(events) GROUP BY user_id))
            WHERE _op = 'insert'""",
        spark=Structured(_TOTALS, mode="update"),
        flink=FlinkSql(_TOTALS),
        duckdb=_TOTALS,
        answer="""
            SELECT batch, user_id,
                (sum(count(*)) OVER so_far)::BIGINT AS n,
                (sum(sum(amount)) OVER so_far)::BIGINT AS total
            FROM events GROUP BY batch, user_id
            WINDOW so_far AS (PARTITION BY user_id ORDER BY batch)""",
    ),
    Workload(
        name="tumble",
        summary="totals by url in event-time windows",
        stream=EVENTS,
        tidemill="""
            SELECT window_start, url, count(*) AS n, sum(amount) AS total
            FROM TUMBLE(events, ts, '10 seconds') GROUP BY window_start, url""",
        spark=Structured("""
            SELECT window.start AS window_start, url, count(*) AS n, sum(amount) AS total
            FROM events GROUP BY window(ts, '10 seconds'), url"""),
        flink=FlinkSql(
            """
            SELECT window_start, url, count(*) AS n, sum(amount) AS total
            FROM TABLE(TUMBLE(TABLE events, DESCRIPTOR(ts), INTERVAL '10' SECOND))
            GROUP BY window_start, window_end, url""",
            windowed=True,
        ),
        duckdb="""
            SELECT time_bucket(INTERVAL '10 seconds', ts) AS window_start, url,
                count(*) AS n, sum(amount) AS total
            FROM events GROUP BY window_start, url""",
        # A window closes with the first batch whose watermark reaches its end, or with the last.
        answer="""
            WITH marks AS (
                SELECT batch, max(ts) - INTERVAL '2 seconds' AS mark FROM events GROUP BY batch),
            windows AS (
                SELECT time_bucket(INTERVAL '10 seconds', ts) AS window_start, url,
                    count(*) AS n, sum(amount)::BIGINT AS total
                FROM events GROUP BY window_start, url)
            SELECT coalesce(
                (SELECT min(batch) FROM marks WHERE mark >= window_start + INTERVAL '10 seconds'),
                (SELECT max(batch) FROM marks)) AS batch, *
            FROM windows""",
        watermark="2 seconds",
    ),
    Workload(
        name="small",
        summary="count by key in 100-row batches",
        stream=TAGS,
        tidemill="SELECT line, count(*) AS n FROM tags GROUP BY line",
        spark=DStreams("small"),
        # This measures the cost of a batch, and Flink has no batch for each file.
        flink=None,
        duckdb=None,
        answer="SELECT batch, line, count(*) AS n FROM tags GROUP BY batch, line",
    ),
]

WORKLOADS = {workload.name: workload for workload in _TABLE}
