"""Run child processes: set-up steps as they are, and engines under measurement."""

import json
import os
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from harness.model import CORES, RaceError, Sample

Command = Sequence[str | Path]
Environment = Mapping[str, str] | None

_LAUNCHER = Path(__file__).with_name("launch.py")


def call(command: Command, cwd: Path | None = None, env: Environment = None) -> None:
    """Run a set-up step, with its output among the progress messages."""
    status = subprocess.run(command, cwd=cwd, env=env, stdout=sys.stderr, check=False).returncode
    if status != 0:
        raise RaceError(f"`{' '.join(map(str, command))}` exited with status {status}")


def default_settings() -> dict[str, str]:
    """Return the environment without the variables that stand for Tidemill's flags."""
    return {key: value for key, value in os.environ.items() if not key.startswith("TIDEMILL_")}


def tidemill_version(binary: Path) -> str:
    """Ask the binary for its version."""
    said = subprocess.run([binary, "--version"], capture_output=True, text=True, check=False)
    return said.stdout.strip().removeprefix("tidemill ") or "of unknown version"


def pin_cores() -> int:
    """Confine this process and its children, so that no engine gets more cores than Spark uses."""
    cores = sorted(os.sched_getaffinity(0))[:CORES]
    os.sched_setaffinity(0, cores)
    return len(cores)


def level_ground(files: Iterable[Path]) -> None:
    """See that no engine pays for a cold cache, or waits in fsync for another's writes."""
    for file in files:
        file.read_bytes()
    os.sync()


def measure(command: Command, scratch: Path, env: Environment = None) -> Sample:
    """Run an engine in `scratch`, and time its whole process."""
    usage, log = scratch / "usage.json", scratch / "log.txt"
    with log.open("wb") as output:
        status = subprocess.run(
            [sys.executable, "-I", "-S", _LAUNCHER, usage, *command],
            cwd=scratch,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            check=False,
        ).returncode
    if status != 0:
        # A JVM's stack frames would push its message out of sight.
        lines = log.read_text(errors="replace").splitlines()
        tail = [line for line in lines if not line.startswith("\tat ")][-20:]
        raise RaceError("\n".join([f"exited with status {status}", *tail]))
    return Sample(**json.loads(usage.read_text()))


def measure_inside(command: Command, scratch: Path, env: Environment = None) -> Sample:
    """Run a peer that times itself, and leaves the result in `seconds.txt` where it runs."""
    whole = measure(command, scratch, env)
    return Sample(float((scratch / "seconds.txt").read_text()), whole.peak_bytes)
