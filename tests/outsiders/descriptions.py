"""`/openapi.json` is valid and fits the real replies, and Prometheus's parser reads `/metrics`."""

import json

import jsonschema
import openapi_spec_validator
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from calls import call, sql

sql("""
    CREATE STREAM x (n BIGINT, ts TIMESTAMP, WATERMARK FOR ts AS ts);
    CREATE TABLE t (n BIGINT PRIMARY KEY);
    CREATE QUERY q AS SELECT * FROM x;
    CREATE QUERY "odd ""\\ name" AS SELECT 1 / (n - n) AS r FROM x;
    CREATE SINK o FROM q WITH (path = 'out');
    INSERT INTO x VALUES (1, '2026-01-01T00:00:00Z'), (2, '2026-01-01T00:00:00Z')
""")
call("POST", "/v1/clock/tick")

families = text_string_to_metric_families(call("GET", "/metrics")[1].decode())
found = {(one.name, *one.labels.values()): one.value for f in families for one in f.samples}
wanted = {
    ("tidemill_query_input_rows_total", "q"): 2,
    ("tidemill_query_period_seconds", "q"): 1,
    ("tidemill_query_keeps_up", "q"): 1,
    ("tidemill_query_state", "q", "failed"): 0,
    ("tidemill_query_state", 'odd "\\ name', "failed"): 1,
    ("tidemill_stream_watermark_seconds", "x"): 1767225600,
    ("tidemill_sink_rows_total", "o"): 2,
    ("tidemill_table_rows", "t"): 0,
}
assert {key: found.get(key) for key in wanted} == wanted, found

api = json.loads(call("GET", "/openapi.json")[1])
openapi_spec_validator.validate(api)
NAMES = {"queries": "q", "streams": "x", "tables": "t", "sinks": "o"}
BODIES = {
    "/v1/sql": "SELECT * FROM q",
    "/v1/queries": '{"name": "made", "sql": "SELECT 1"}',
    "/v1/convert": '{"columns": [{"name": "n", "type": "BIGINT"}], "rows": [{"n": 1}]}',
    "/v1/streams/{name}": '{"n": 1, "ts": 0}',
}
checked = 0
for path, methods in api["paths"].items():
    url = path.format(name=NAMES.get([*path.split("/"), ""][2]), id="none")
    for method in methods.keys() - {"delete"}:
        responses = methods[method]["responses"]
        if any("text/event-stream" in reply.get("content", {}) for reply in responses.values()):
            continue
        body = BODIES.get(path) if method == "post" else None
        status, body = call(method.upper(), url, body)
        assert (str(status) in responses) != ("{id}" in path), (method, path, status, body)
        described = responses.get(str(status), responses["default"])["content"]
        if schema := described.get("application/json", {}).get("schema"):
            jsonschema.validate(json.loads(body), schema | {"components": api["components"]})
            checked += 1
assert checked >= 20, checked
