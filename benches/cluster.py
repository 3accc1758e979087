#!/usr/bin/env python3
"""Run `totals` and `topk` on a leader and executors of one core each, and then kill some of them.

Each run takes the race's files, one per batch, with durability on and Parquet output, and is
checked against DuckDB's answer. An executor is pinned to one core, and the leader to none, so on a
machine with few cores they share.

The exit status is 1 if an answer is wrong or a target is missed.
"""

import argparse
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from harness import command
from harness.install import enter_venv
from harness.model import Dataset, RaceError, Workload, progress
from harness.process import default_settings, level_ground, pin_cores
from harness.report import figure, hardware, heading, line
from harness.server import PATIENCE_SECONDS, Server, cpu_seconds, resident_bytes
from harness.workloads import WORKLOADS

# What the manual clock starts from.
EPOCH = "1970-01-01T00:00:00Z"
IDLE_BATCHES = 500
SOAK_BATCHES = 5000
# Jobs and their shuffle files are kept for 5 s.
SOAK_REST_SECONDS = 8


def wait_for(what: str, holds: Callable[[], bool]) -> None:
    """Poll until a condition holds."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            raise RaceError(f"never happened: {what}")
        time.sleep(0.02)


def free_address() -> str:
    """Find a port on loopback that nothing listens on."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@dataclass
class Cluster:
    """A leader with the workload's query, a standby that is not started, and the executors."""

    leader: Server
    standby: Server
    executors: list[subprocess.Popen[bytes]]

    def cpu(self) -> tuple[float, float]:
        """Give the leader's CPU seconds so far, and those of all executors."""
        return self.leader.cpu_seconds(), sum(cpu_seconds(each.pid) for each in self.executors)


@dataclass
class Bench:
    """One workload, and how to run it."""

    binary: Path
    folder: Path
    work: Path
    workload: Workload
    data: Dataset
    check: Callable[[Workload, Dataset, Path, str], None]

    @contextmanager
    def cluster(self, executors: int) -> Iterator[Cluster]:
        """Start from an empty folder, and check the output on leaving. With 0, the leader works."""
        from harness.tidemill import script

        level_ground(self.data.files)
        self.folder.mkdir()
        addresses, cores = [free_address(), free_address()], sorted(os.sched_getaffinity(0))
        flags = ["--clock", "manual", "--allow-path", str(self.work)]
        flags += ["--placement", "cluster" if executors else "local", "--cluster-listen"]
        with ExitStack() as stack:
            leader, standby = (
                stack.enter_context(Server(self.binary, self.folder, *flags, *more))
                for more in ([addresses[0]], [addresses[1], "--standby"])
            )
            leader.start()
            started = []
            for number in range(executors):
                pinned = ["taskset", "-c", str(cores[number % len(cores)]), str(self.binary)]
                process = subprocess.Popen(
                    [*pinned, "executor", "--scheduler", ",".join(addresses)],
                    env=default_settings() | {"TMPDIR": str(self.folder)},
                    stderr=subprocess.DEVNULL,
                )
                stack.callback(process.wait)
                stack.callback(process.kill)
                started.append(process)
            wait_for(
                "they join", lambda: len(leader.get("/v1/executors")["executors"]) == executors
            )
            leader.sql(script(self.workload, self.data, self.folder / "out"))
            yield Cluster(leader, standby, started)
        self.check(self.workload, self.data, self.folder / "out", EPOCH)
        shutil.rmtree(self.folder)

    def throughput(self, executors: int) -> tuple[float, float]:
        """Give the seconds for all batches, and the executors' share of the CPU time."""
        with self.cluster(executors) as cluster:
            before, start = cluster.cpu(), time.monotonic()
            cluster.leader.tick(len(self.data.files))
            seconds = time.monotonic() - start
            own, theirs = (now - then for now, then in zip(cluster.cpu(), before, strict=True))
        progress(f"{self.workload.name} on {executors}: {seconds:.2f} s")
        return seconds, theirs / (own + theirs)

    def faults(self) -> tuple[float, float, float]:
        """With four executors: the largest share of state, and the seconds after each fault."""
        with self.cluster(4) as cluster:
            leader, half = cluster.leader, len(self.data.files) // 2
            # At a batch a second, a death comes five batches after a checkpoint on average.
            leader.tick(half - 5)
            leader.sql("CHECKPOINT")
            leader.tick(5)
            # The executors report their state four times a second.
            time.sleep(0.5)
            held = [each["state_bytes"] for each in leader.get("/v1/executors")["executors"]]
            cluster.executors[0].kill()
            start = time.monotonic()
            leader.tick()
            recovery = time.monotonic() - start
            cluster.standby.spawn()
            leader.freeze()
            start = time.monotonic()
            cluster.standby.await_port()
            cluster.standby.tick()
            takeover = time.monotonic() - start
            cluster.standby.tick(len(self.data.files) - half - 2)
        return max(held) / sum(held), recovery, takeover


def idle_cost(bench: Bench) -> None:
    """Print what a batch with no rows costs, which is one job with a task on each executor."""
    for executors in (1, 4):
        with bench.cluster(executors) as cluster:
            cluster.leader.tick(len(bench.data.files))
            before, start = cluster.cpu(), time.monotonic()
            cluster.leader.tick(IDLE_BATCHES)
            wall = time.monotonic() - start
            spent = [now - then for now, then in zip(cluster.cpu(), before, strict=True)]
        took, own, theirs = (figure(1000 * each / IDLE_BATCHES) for each in [wall, *spent])
        print(
            f"An empty batch on {executors}: {took} ms, with {own} ms of the leader's CPU "
            f"and {theirs} ms of the executors'."
        )


def soak(bench: Bench) -> bool:
    """Print what thousands of batches leave behind, and say whether that is no shuffle file."""
    with bench.cluster(2) as cluster:
        cluster.leader.tick(len(bench.data.files))
        for done in range(SOAK_BATCHES, 4 * SOAK_BATCHES, SOAK_BATCHES):
            cluster.leader.tick(SOAK_BATCHES)
            # A checkpoint during the rest has jobs of its own.
            jobs = list(bench.folder.glob("tidemill-shuffle-*/*"))
            time.sleep(SOAK_REST_SECONDS)
            left = sum(job.exists() for job in jobs)
            theirs = sum(resident_bytes(each.pid) or 0 for each in cluster.executors)
            print(
                f"After {done} more batches: {left} of {len(jobs)} shuffle folders stay. "
                f"The leader has {cluster.leader.resident_bytes() >> 20} MB, "
                f"and two executors {theirs >> 20} MB."
            )
    return left == 0


def measure(binary: Path, scratch: Path, args: argparse.Namespace) -> bool:
    """Print a row for each workload."""
    from harness.check import Checker
    from harness.data import dataset

    print(f"{hardware(pin_cores())} Scale: {args.scale:g}.\n")
    columns = ["one process, s", "1 executor, s", "2 executors, s", "gain", "executors' CPU"]
    columns += ["largest of 4", "executor dies, s", "leader freezes, s"]
    print(heading(["workload"], columns))
    passed, check = True, Checker(args.work).check
    for workload in (WORKLOADS["topk"], WORKLOADS["totals"]):
        data = dataset(workload.stream, args.scale, args.work)
        bench = Bench(binary, scratch / "run", args.work, workload, data, check)
        runs = [[bench.throughput(executors) for executors in range(3)] for _ in range(args.runs)]
        alone, one, two = (median(run[executors][0] for run in runs) for executors in range(3))
        cpu, (largest, recovery, takeover) = median(run[2][1] for run in runs), bench.faults()
        figures = [alone, one, two, one / two, cpu, largest, recovery, takeover]
        print(line([workload.name, *map(figure, figures)]), flush=True)
        passed &= cpu >= 0.75 and one / two >= 1.6 and largest <= 0.35
        passed &= recovery <= 3 and takeover <= 10
    print()
    idle_cost(bench)
    return soak(bench) and passed


def main() -> bool:
    """Read the command line and measure."""
    parser = command.parser(__doc__)
    parser.add_argument("--runs", type=command.positive(int), default=3, help="(default: 3)")
    parser.add_argument(
        "--scale", type=command.positive(float), default=1.0, help="of the race's (default: 1)"
    )
    args = parser.parse_args()
    enter_venv(args.work)
    return command.in_scratch("cluster", args, partial(measure, args=args))


if __name__ == "__main__":
    sys.exit(command.status(main))
