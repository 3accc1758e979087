"""What the commands have in common: two flags, a scratch folder and the exit status."""

import argparse
import math
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from harness.install import CACHE, build_tidemill
from harness.model import RaceError, progress


def file(text: str) -> Path:
    """Be the type of a flag that names a file, which comes out as an absolute path."""
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return Path(text).resolve()


def positive(kind: type[int] | type[float]) -> Callable[[str], float]:
    """Make the type of a flag that takes a number above zero."""

    def number(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError("must be a positive number")
        return kind(text)

    return number


def size(text: str) -> int:
    """Be the type of a flag such as `512MB`, which comes out in bytes as Tidemill counts them."""
    if not (found := re.fullmatch(r"([1-9]\d*)([MG])B", text.upper())):
        raise argparse.ArgumentTypeError("must be a size such as 512MB or 16GB")
    return int(found[1]) << (20 if found[2] == "M" else 30)


def parser(description: str | None) -> argparse.ArgumentParser:
    """Start a command line with `--binary` and `--work`, which come out as absolute paths."""
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument(
        "--binary",
        type=file,
        metavar="PATH",
        help="the tidemill to run (default: a release build of this checkout, made in "
        "$CARGO_TARGET_DIR or else ~/.cache/tidemill/target)",
    )
    flags.add_argument(
        "--work",
        type=lambda text: Path(text).resolve(),
        default=str(CACHE / "bench"),
        metavar="DIR",
        help="keeps the peers, the data and any failed run (default: ~/.cache/tidemill/bench)",
    )
    return flags


def in_scratch(name: str, args: argparse.Namespace, check: Callable[[Path, Path], bool]) -> bool:
    """Call `check` with the binary and a fresh folder, which is kept only if the check fails."""
    binary = args.binary or build_tidemill()
    (args.work / "runs").mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=args.work / "runs"))
    passed = False
    try:
        passed = check(binary, scratch)
    finally:
        if passed:
            shutil.rmtree(scratch)
        else:
            progress(f"the run's files are in {scratch}")
    return passed


def status(main: Callable[[], bool]) -> int:
    """Run a command and return its exit status."""
    # Unwinding on SIGTERM as on Ctrl-C leaves no server behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return 0 if main() else 1
    except (RaceError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
