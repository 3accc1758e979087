"""Generate the seeded input files, once for each size.

A file is put together as a matrix of NUL-padded fields whose padding is then dropped, which keeps
Python out of the per-row work.
"""

import hashlib
import itertools
import os
import shutil
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harness.model import START, Dataset, Stream, progress
from harness.workloads import EVENTS, LINES, TAGS

Strings = NDArray[np.bytes_]

_SEED = 1
_START = datetime.fromisoformat(START)
# Before the first batch, so that no file looks as if it has yet to arrive.
_FIRST_MTIME = int((_START - timedelta(days=365)).timestamp())


def _render(rows: int, *fields: bytes | Strings) -> bytes:
    """Join constants and columns into `rows` lines."""
    columns = [np.full(rows, f) if isinstance(f, bytes) else f for f in (*fields, b"\n")]
    matrix = np.hstack([column.view(np.uint8).reshape(rows, -1) for column in columns])
    return matrix.tobytes().translate(None, b"\0")


def _numbers(count: int) -> Strings:
    return np.arange(count).astype(f"S{len(str(count))}")


def _lines(random: np.random.Generator, rows: int) -> Iterator[bytes]:
    """Lines of 14 words, drawn by Zipf's law from 100,000 random words of 3 to 9 letters."""
    count = 100_000
    letters = random.integers(ord("a"), ord("z") + 1, (count, 9), dtype=np.uint8)
    letters[np.arange(9) >= random.integers(3, 10, (count, 1))] = 0
    words = letters.view("S9").ravel()
    weights = 1 / np.arange(1, count + 1)
    weights /= weights.sum()
    while True:
        first, *rest = random.choice(words, (14, rows), p=weights)
        yield _render(rows, first, *(field for word in rest for field in (b" ", word)))


def _events(random: np.random.Generator, rows: int) -> Iterator[bytes]:
    """JSON lines with uniform fields. Each file covers the next second, in random order."""
    users, items, amounts = _numbers(1_000_000), _numbers(10_000), _numbers(1_000)
    countries = np.array([b"br", b"de", b"fr", b"gb", b"in", b"jp", b"nl", b"us"])
    millis = np.array([b"%03d" % n for n in range(1_000)])
    for second in itertools.count():
        time = _START + timedelta(seconds=second)
        yield _render(
            rows,
            b'{"user_id":',
            random.choice(users, rows),
            b',"url":"https://shop.example/item/',
            random.choice(items, rows),
            b'","country":"',
            random.choice(countries, rows),
            b'","amount":',
            random.choice(amounts, rows),
            f',"ts":"{time:%Y-%m-%dT%H:%M:%S}.'.encode(),
            random.choice(millis, rows),
            b'Z"}',
        )


def _tags(random: np.random.Generator, rows: int) -> Iterator[bytes]:
    """Lines that are each one of ten keys."""
    while True:
        yield _render(rows, b"tag", random.choice(_numbers(10), rows))


_GENERATORS: dict[str, Callable[[np.random.Generator, int], Iterator[bytes]]] = {
    LINES.name: _lines,
    EVENTS.name: _events,
    TAGS.name: _tags,
}


def dataset(stream: Stream, scale: float, work: Path) -> Dataset:
    """Return the stream's files at this scale, generating them if they are not cached."""
    files, rows = stream.files, stream.rows_per_file
    if stream.scales_by_files:
        files = max(1, round(files * scale))
    else:
        rows = max(1, round(rows * scale))
    # A changed generator must not be served its predecessor's files.
    recipe = hashlib.sha256(Path(__file__).read_bytes() + np.__version__.encode()).hexdigest()
    folder = work / "data" / f"{stream.name}-{files}x{rows}-{recipe[:8]}"
    # Numbered from 1, so that a file's name is its batch.
    names = [f"{batch:06}.{stream.format}" for batch in range(1, files + 1)]
    if not folder.exists():
        progress(f"generating {folder}")
        partial = folder.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        contents = _GENERATORS[stream.name](np.random.default_rng(_SEED), rows)
        for mtime, name in enumerate(names, _FIRST_MTIME):
            (partial / name).write_bytes(next(contents))
            os.utime(partial / name, (mtime, mtime))
        partial.rename(folder)
    return Dataset(stream, folder, [folder / name for name in names], files * rows)
