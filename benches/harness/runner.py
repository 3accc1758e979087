"""The race itself: each workload, several times, with the engines taking turns."""

import shutil
import tempfile
from pathlib import Path

from harness import chart, report
from harness.data import dataset
from harness.duck import DuckDB
from harness.flink import Flink, Setup
from harness.install import build_tidemill
from harness.model import Dataset, Engine, Options, RaceError, Sample, Workload, progress
from harness.process import level_ground, pin_cores
from harness.spark import Spark
from harness.tidemill import Tidemill


def _run_once(engine: Engine, workload: Workload, data: Dataset, work: Path) -> Sample | None:
    """Give the engine a fresh folder, which is kept only if the run fails."""
    level_ground(data.files)
    (work / "runs").mkdir(exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f"{workload.name}-", dir=work / "runs"))
    try:
        sample = engine.run(workload, data, scratch)
    except RaceError as error:
        raise RaceError(f"{error}\nthe run's files are in {scratch}") from error
    shutil.rmtree(scratch)
    return sample


def _race_workload(
    engines: dict[str, Engine], workload: Workload, options: Options
) -> report.Result:
    """Take turns, so that a slow spell of the machine falls on all the engines alike."""
    data = dataset(workload.stream, options.scale, options.work)
    result = report.Result(workload.name, data)
    for run in range(1, max(map(options.runs_of, engines)) + 1):
        for name, engine in engines.items():
            if name in result.failed or run > options.runs_of(name):
                continue
            label = f"{workload.name}, run {run} of {options.runs_of(name)}, {name}"
            try:
                sample = _run_once(engine, workload, data, options.work)
            except RaceError as error:
                # A race is long, so one failure should not cost the other figures.
                progress(f"{label}: FAILED: {error}")
                result.failed.add(name)
                continue
            if sample:
                progress(f"{label}: {sample.seconds:.3f} s, {sample.peak_bytes / 1e6:.0f} MB")
                result.samples.setdefault(name, []).append(sample)
    return result


def race(options: Options) -> bool:
    """Run everything and print the report. Return whether every run succeeded."""
    # Built before pinning, so that the compiler has the whole machine.
    binary = (options.binary or build_tidemill()) if "tidemill" in options.engines else None
    cores = pin_cores()
    engines: dict[str, Engine] = {}
    if binary:
        engines["tidemill"] = Tidemill(binary, options.work)
    if "spark" in options.engines:
        engines["spark"] = Spark(options.work)
    if "flink" in options.engines:
        engines["flink"] = Flink(options.work, Setup())
    if "duckdb" in options.engines:
        engines["duckdb"] = DuckDB(cores)

    results = [_race_workload(engines, workload, options) for workload in options.workloads]
    print(report.caption(engines, cores, options), report.table(results), sep="\n\n")
    if options.chart:
        options.chart.write_text(chart.svg(results, cores), encoding="utf-8")
    return not any(result.failed for result in results)
