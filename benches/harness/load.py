"""Load a server through bare sockets, since the client shares the cores that are measured."""

import http.client
import json
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from harness.model import RaceError
from harness.server import PATIENCE_SECONDS, Server

# Far below `Retry-After`, which would leave the server idle once it had caught up.
_RETRY_SECONDS = 0.05

# The `time.monotonic` before which a request is not sent, and its bytes.
Planned = tuple[float, bytes]


def request(stream: str, body: bytes) -> bytes:
    """Write a whole POST of JSON lines."""
    return (
        f"POST /v1/streams/{stream} HTTP/1.1\r\nHost: localhost\r\n"
        f"Content-Type: application/x-ndjson\r\nContent-Length: {len(body)}\r\n\r\n"
    ).encode() + body


def _accepted(connection: socket.socket, post: bytes) -> bool:
    """Send a POST, and return False if it met backpressure."""
    connection.sendall(post)
    answer = b""
    while True:
        if not (more := connection.recv(65536)):
            raise RaceError(f"the server hung up on a POST after {answer!r}")
        answer += more
        head, _, body = answer.partition(b"\r\n\r\n")
        length = head.lower().partition(b"content-length:")[2].partition(b"\r")[0]
        if body and len(body) >= int(length or 0):
            break
    if not head.startswith((b"HTTP/1.1 200", b"HTTP/1.1 429")):
        raise RaceError(f"a POST was answered with {answer!r}")
    return head.startswith(b"HTTP/1.1 200")


def _send(server: Server, plan: Sequence[Planned], finish: threading.Event) -> int:
    refusals = 0
    with server.connect() as connection:
        for due, post in plan:
            if finish.wait(due - time.monotonic()):
                break
            deadline = time.monotonic() + PATIENCE_SECONDS
            while not _accepted(connection, post) and not finish.wait(_RETRY_SECONDS):
                refusals += 1
                if time.monotonic() > deadline:
                    raise RaceError(f"a POST was refused for {PATIENCE_SECONDS} seconds")
    return refusals


@contextmanager
def sending(
    server: Server, plan: Sequence[Planned], connections: int
) -> Iterator[list[Future[int]]]:
    """Deal the requests out to connections, each of which gives its count of 429 replies."""
    finish = threading.Event()
    with ThreadPoolExecutor(connections) as pool:
        try:
            shares = (plan[first::connections] for first in range(connections))
            yield [pool.submit(_send, server, share, finish) for share in shares]
        finally:
            finish.set()


def events(connection: socket.socket, query: str) -> Iterator[tuple[float, list[dict[str, Any]]]]:
    """Follow a query, and yield each result's rows with the `time.monotonic` of their arrival."""
    get = f"GET /v1/queries/{query}/events HTTP/1.1\r\nHost: localhost\r\n\r\n"
    connection.sendall(get.encode())
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        for text in response:
            arrived = time.monotonic()
            if text.startswith(b"data:"):
                if "rows" not in (event := json.loads(text.removeprefix(b"data:"))):
                    # A gap loses no pushed rows: they wait for the next batch.
                    if "after_ms" in event:
                        continue
                    raise RaceError(f"the events of {query} ended with {event}")
                yield arrived, event["rows"]
        raise RaceError(f"the events of {query} ended, with status {response.status}")
