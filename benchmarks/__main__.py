"""Measures the tables of the manual, and prints them as Markdown."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from pathlib import Path

from benchmarks.folders import GIVEN, SCRATCH, NotGivenError
from benchmarks.pages import ROOT, with_table
from benchmarks.tables import TABLES, Table

_SIDE_BY_SIDE = 2  # More would compete for memory, and so change the times.
_ONE_THREAD = "OMP_THREAD_LIMIT", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"


def _in_a_new_process(table: Table, quick: bool) -> tuple[str, float]:
    """A child starts with the peak memory of its parent, so no parent may have a past."""
    start = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(table.measure, quick).result(), time.perf_counter() - start


def _run(tables: Sequence[Table], at_once: int, quick: bool, write: bool) -> int:
    """Returns the number of tables that failed. One that fails does not stop the others."""
    failures, threads = 0, ThreadPoolExecutor(at_once)
    running = {threads.submit(_in_a_new_process, table, quick): table for table in tables}
    try:
        for done in as_completed(running):
            table = running[done]
            try:
                text, seconds = done.result()
                print(f"<!-- table: {table.name} -->\n\n{text}", flush=True)
                print(f"{table.name} took {seconds:.0f} s\n", file=sys.stderr)
                if write:
                    page = ROOT / table.page
                    page.write_text(with_table(page.read_text(), table.name, text))
            except NotGivenError as error:
                print(f"{table.name} is left out: {error}\n", file=sys.stderr)
            except Exception as error:
                print(f"{table.name} failed: {error!r}\n{error.__cause__ or ''}", file=sys.stderr)
                failures += 1
    finally:
        threads.shutdown(cancel_futures=True)
    return failures


def _arguments() -> argparse.Namespace:
    names = [table.name for table in TABLES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(names))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="small sizes only")
    mode.add_argument("--write", action="store_true", help="also put each table in its page")
    for option, (variable, contents) in GIVEN.items():
        default, text = os.environ.get(variable), f"{contents} (default: ${variable})"
        parser.add_argument(f"--{option}", metavar="FOLDER", default=default, help=text)
    arguments = parser.parse_args()
    for name in set(arguments.tables) - set(names):
        parser.error(f"there is no table {name!r}")
    for option in GIVEN:
        if (folder := getattr(arguments, option)) and not Path(folder).is_dir():
            parser.error(f"--{option}: {folder} is not a folder")
    return arguments


def main() -> int:
    arguments = _arguments()
    for option, (variable, _) in GIVEN.items():
        if folder := getattr(arguments, option):
            os.environ[variable] = str(Path(folder).resolve())
    os.environ |= dict.fromkeys(_ONE_THREAD, "1")  # Waiting threads spin, which counts as CPU time.
    chosen = [table for table in TABLES if table.name in arguments.tables or not arguments.tables]
    alone = [table for table in chosen if table.alone]
    others = sorted((table for table in chosen if not table.alone), key=lambda x: -x.minutes)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ[SCRATCH] = scratch
        failures = _run(alone, 1, arguments.quick, arguments.write)
        at_once = min(_SIDE_BY_SIDE, os.cpu_count() or 1)
        failures += _run(others, at_once, arguments.quick, arguments.write)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
