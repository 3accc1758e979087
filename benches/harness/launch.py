"""Run `launch.py USAGE_FILE COMMAND...`, and write the command's time and peak memory as JSON.

A child inherits its parent's peak memory, and the harness grows large while it generates data
and checks answers. So each engine starts from this fresh process, which imports next to nothing.
"""

import os
import sys
import time


def main(usage_file: str, *command: str) -> int:
    """Run the command and return its exit status, in a shell's form if a signal ended it."""
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawn(command[0], command, os.environ), 0)
    seconds = time.perf_counter() - started
    with open(usage_file, "w") as file:
        file.write(f'{{"seconds": {seconds}, "peak_bytes": {usage.ru_maxrss * 1024}}}')
    code = os.waitstatus_to_exitcode(status)
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
