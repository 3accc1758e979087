"""Nexmark's input: the streams of `sql/nexmark/` as generators of any size, or as cached files."""

import hashlib
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path

from harness.install import BENCHES
from harness.model import START, RaceError, progress, quote
from harness.process import default_settings, measure

QUERIES = [f"q{number}" for number in range(23)]
STREAMS = ["person", "auction", "bid"]
# Events of all kinds in a second of event time.
RATE = 10_000

_SQL = BENCHES.parent / "sql" / "nexmark"
_SOURCE = re.compile(r"connector = 'generator', kind = 'nexmark_(\w+)', rate = \d+, limit = \d+")


def _streams(source: Callable[[str], str]) -> str:
    """Return `streams.sql` with the options that `source` gives for each stream's name."""
    text = (_SQL / "streams.sql").read_text()
    if _SOURCE.findall(text) != STREAMS:
        raise RaceError(f"each stream in streams.sql must match `{_SOURCE.pattern}`")
    return _SOURCE.sub(lambda match: source(match[1]), text)


def generated(events: int) -> str:
    """Declare the streams as generators of so many events in all."""
    size = f"rate = {RATE}, limit = {events}"
    return _streams(lambda name: f"connector = 'generator', kind = 'nexmark_{name}', {size}")


def from_files(folder: Path) -> str:
    """Declare the streams so that each reads one of its files in `folder` per batch."""
    options = "connector = 'files', format = 'json', max_files_per_batch = 1"
    return _streams(lambda name: f"{options}, path = {quote(folder / name)}")


def query_sql(query: str) -> str:
    """Return the statements of one query."""
    return (_SQL / f"{query}.sql").read_text()


def batch_events(events: int) -> int:
    """Return the events in one file of each stream: 200,000, or fewer to make about ten files."""
    return RATE * min(20, max(1, events // RATE // 10))


def _tidy(written: Path, folder: Path) -> None:
    """Number a sink's files in order, and drop the column that the sink added."""
    folder.mkdir()
    for batch, file in enumerate(sorted(written.iterdir()), 1):
        text = file.read_bytes()
        # The same in every line of a file.
        added = text[text.rindex(b',"_batch_time":') :]
        tidied = folder / f"{batch:06}.json"
        tidied.write_bytes(text.replace(added, b"}\n"))
        # Tidemill reads by modification time, which a change of the clock must not reorder.
        os.utime(tidied, (batch, batch))
        file.unlink()


def dataset(binary: Path, events: int, work: Path) -> Path:
    """Return a folder with a subfolder of JSON lines for each stream, made if it is not cached."""
    script = generated(events) + "".join(
        f"CREATE QUERY all_{name} AS SELECT * FROM {name};\n"
        f"CREATE SINK {name}_files FROM all_{name} WITH (format = 'json', path = '{name}');\n"
        for name in STREAMS
    )
    # A changed recipe must not be served its predecessor's files.
    recipe = hashlib.sha256(Path(__file__).read_bytes() + script.encode()).hexdigest()
    folder = work / "data" / f"nexmark-{events}-{recipe[:8]}"
    if not folder.exists():
        progress(f"generating {folder}")
        partial = folder.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        scratch = partial / "run"
        scratch.mkdir(parents=True)
        (scratch / "script.sql").write_text(script)
        flags = ["--start", START, f"--batch-interval={batch_events(events) // RATE}s"]
        measure([binary, "run", "script.sql", *flags], scratch, default_settings())
        batches = -(-events // batch_events(events))
        for name in STREAMS:
            _tidy(scratch / name, partial / name)
        # Every batch opens with a person, so these files count the batches.
        if len(list((partial / "person").iterdir())) != batches:
            raise RaceError(f"the generator did not make {batches} batches in {partial}")
        shutil.rmtree(scratch)
        partial.rename(folder)
    return folder
