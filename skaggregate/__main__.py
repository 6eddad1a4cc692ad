"""``python -m skaggregate warm`` compiles ahead of time, so that no later process has to."""

import argparse
import logging
import os
import sys
import time
from logging.handlers import BufferingHandler

from ._engine.jit import ALWAYS, MODE_VARIABLE, read_mode
from ._warming import JOBS


def warm(names: list[str]) -> None:
    os.environ[MODE_VARIABLE] = ALWAYS
    if read_mode() != ALWAYS:
        sys.exit("Nothing can be compiled while NUMBA_DISABLE_JIT is set.")
    trouble = BufferingHandler(capacity=sys.maxsize)
    trouble.setLevel(logging.WARNING)
    logger = logging.getLogger("skaggregate")
    logger.addHandler(trouble)
    logger.setLevel(logging.WARNING)  # this command reports its own progress
    for name in names:
        start = time.perf_counter()
        JOBS[name]()
        if trouble.buffer:
            sys.exit(trouble.buffer[0].getMessage())
        print(f"{name}: ready after {time.perf_counter() - start:.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m skaggregate")
    command = parser.add_subparsers(required=True, dest="command").add_parser(
        "warm", help="fill the cache of compiled code, for instance in an image build"
    )
    command.add_argument(
        "jobs", nargs="*", metavar="job", help=f"any of {', '.join(JOBS)}; by default all"
    )
    names = parser.parse_args().jobs
    if unknown := [name for name in names if name not in JOBS]:
        command.error(f"there is no job {unknown[0]!r}; choose from {', '.join(JOBS)}")
    warm(names or list(JOBS))


if __name__ == "__main__":
    main()
