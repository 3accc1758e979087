"""A real `tidemill serve` on loopback, which can be killed and started again on the same data."""

import http.client
import json
import os
import re
import signal
import socket
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from harness.model import RaceError
from harness.process import default_settings

PATIENCE_SECONDS = 120
_ANNOUNCEMENT = re.compile(r"listening on http://127\.0\.0\.1:(\d+)\s")


def _status_bytes(process: int, field: str) -> int | None:
    status = Path(f"/proc/{process}/status").read_text()
    found = re.search(rf"^{field}:\s*(\d+) kB", status, re.MULTILINE)
    return int(found[1]) * 1024 if found else None


def resident_bytes(process: int) -> int | None:
    """Read a process's resident set size, unless it is exiting."""
    return _status_bytes(process, "VmRSS")


def cpu_seconds(process: int) -> float:
    """Read the user and system time of all a process's threads, ended ones included."""
    # Counted from the end of the name, which may hold spaces.
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class NoAnswerError(RaceError):
    """The server is down or asks for a retry. The request may or may not have taken effect."""


class Server:
    """Runs in `scratch`, with its data in `data`. Leaving the `with` block kills it."""

    def __init__(self, binary: Path, scratch: Path, *flags: str) -> None:
        self.data = scratch / "data"
        self._scratch = scratch
        self._log = scratch / "log.txt"
        self._log_start = 0
        self._command = [str(binary), "serve", "--listen", "127.0.0.1:0", "--data", "data", *flags]
        self._process: subprocess.Popen[bytes] | None = None
        self._port: int | None = None

    def __enter__(self) -> Self:
        """Start nothing yet, since some callers time the start."""
        return self

    def __exit__(self, *_: object) -> None:
        """Leave no process behind."""
        self._port = None
        if self._process:
            self._process.kill()
            self._process.wait()

    def spawn(self) -> None:
        """Start the process, without waiting for it to listen."""
        with self._log.open("ab") as log:
            self._log_start = log.tell()
            self._process = subprocess.Popen(
                self._command,
                cwd=self._scratch,
                env=default_settings(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def start(self) -> float:
        """Start the process, and return the seconds that it took to announce its port."""
        started = time.monotonic()
        self.spawn()
        self.await_port()
        return time.monotonic() - started

    def await_port(self) -> None:
        """Wait until the process announces its port."""
        started = time.monotonic()
        while not (found := _ANNOUNCEMENT.search(self._output())):
            self._alive()
            if time.monotonic() - started > PATIENCE_SECONDS:
                raise self._failure("did not start listening")
            time.sleep(0.002)
        self._port = int(found[1])

    def freeze(self) -> None:
        """Send SIGSTOP."""
        self._alive().send_signal(signal.SIGSTOP)

    def kill(self) -> bool:
        """Send `kill -9`, and return whether the server had got as far as listening."""
        self._end(signal.SIGKILL, -signal.SIGKILL)
        return _ANNOUNCEMENT.search(self._output()) is not None

    def stop(self) -> None:
        """Send SIGTERM, and insist on a clean exit."""
        self._end(signal.SIGTERM, 0)

    def resident_bytes(self) -> int:
        """Read the process's resident set size."""
        if (found := resident_bytes(self._alive().pid)) is None:
            raise self._failure("is exiting")
        return found

    def peak_bytes(self) -> int:
        """Read the greatest resident set size that the process has had."""
        if (found := _status_bytes(self._alive().pid, "VmHWM")) is None:
            raise self._failure("is exiting")
        return found

    def cpu_seconds(self) -> float:
        """Read the CPU time of the process."""
        return cpu_seconds(self._alive().pid)

    def threads(self) -> int:
        """Count the threads of the process."""
        return len(list(Path(f"/proc/{self._alive().pid}/task").iterdir()))

    def connect(self) -> socket.socket:
        """Open a bare connection, for requests that are too quick to time through a client."""
        connection = socket.create_connection(("127.0.0.1", self._port or 0), PATIENCE_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def get(self, path: str) -> dict[str, Any]:
        """GET a JSON object."""
        return self._request("GET", path, None, {})

    def sql(self, statements: str) -> None:
        """Run statements for their effect."""
        self._request("POST", "/v1/sql", statements.encode(), {"Content-Type": "text/plain"})

    def post(self, stream: str, csv: bytes, key: str | None = None, wait: bool = False) -> None:
        """Send rows as CSV with a header, and return once they are acknowledged."""
        headers = {"Content-Type": "text/csv"} | ({"Idempotency-Key": key} if key else {})
        self._request("POST", f"/v1/streams/{stream}{'?wait=true' if wait else ''}", csv, headers)

    def tick(self, count: int = 1) -> None:
        """Run batches of the manual clock to their end."""
        self._request("POST", f"/v1/clock/tick?count={count}", b"", {})

    def _request(
        self, method: str, path: str, body: bytes | None, headers: Mapping[str, str]
    ) -> dict[str, Any]:
        if (port := self._port) is None:
            raise NoAnswerError(f"{method} {path}: the server is down")
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            text = response.read().decode()
        except (OSError, http.client.HTTPException) as error:
            raise NoAnswerError(f"{method} {path}: {error!r}") from error
        finally:
            connection.close()
        if response.status >= 300:
            kind = NoAnswerError if response.status in (429, 503) else RaceError
            raise kind(f"{method} {path}: {response.status} {text}")
        answer: dict[str, Any] = json.loads(text)
        return answer

    def _end(self, how: signal.Signals, expected: int) -> None:
        process = self._alive()
        # Forgotten first, because the port is anyone's once the process has gone.
        self._port = None
        process.send_signal(how)
        try:
            status = process.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            raise self._failure(f"outlived {how.name}") from None
        if status != expected:
            raise self._failure(f"exited with status {status} on {how.name}")

    def _alive(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            raise RaceError("the server was never started")
        if (status := self._process.poll()) is not None:
            raise self._failure(f"exited by itself with status {status}")
        return self._process

    def _output(self) -> str:
        """Return what the latest process has written."""
        return self._log.read_bytes()[self._log_start :].decode(errors="replace")

    def _failure(self, what: str) -> RaceError:
        return RaceError("\n".join([f"the server {what}", *self._output().splitlines()[-20:]]))
