"""The `jaxlat` command on large books, and what its compilation cache saves. The command is always float64."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import release
from benchmarks.harness import Result, Settings, in_fresh_process
from jaxlat.benchmark.workloads import broadie_detemple
from jaxlat.io import write_table

ROWS = 1_000_000


def run(settings: Settings) -> Iterator[Result]:
    if settings.dtype != "float64":
        return
    with tempfile.TemporaryDirectory() as folder:
        book, output = Path(folder, "book.csv"), Path(folder, "priced.csv")
        runs = {}
        for rows in (ROWS // 4, ROWS):
            write_table(_book(rows, "european"), book)
            command = ["price", str(book), "--greeks", "--quiet", "--no-cache", "-o", str(output)]
            runs[rows] = in_fresh_process("from jaxlat.cli import main", f"main({command}) and exit(1)")
        yield Result("a million European rows with Greeks: peak memory", runs[ROWS].peak_gigabytes, "GB", at_most=2)
        yield Result("a million European rows with Greeks: time", runs[ROWS].seconds, "s")
        growth = runs[ROWS].seconds / runs[ROWS // 4].seconds
        yield Result("time for four times the rows", growth, "x", at_most=4.4)

        write_table(_book(1000, "american"), book)
        yield Result("--help", _seconds(folder, "--help"), "s")
        for name in ("first run", "second run"):
            yield Result(f"1,000 American rows: {name}", _seconds(folder, "price", str(book)), "s")
        yield from _second_runs(folder)


def _second_runs(folder: str, rounds: int = 3) -> Iterator[Result]:
    """The README's book with a warm cache, in turn with the release, and a refusal."""
    book = str(release.ROOT / "examples" / "book.csv")

    def seconds(package: Path) -> float:
        start = time.perf_counter()
        cache = str(Path(folder, f"cache of {package.name}"))
        release.finish(release.start(package, "-m", "jaxlat", "price", book, "--quiet", JAXLAT_CACHE_DIR=cache))
        return time.perf_counter() - start

    with release.checked_out() as released:
        times = np.array([[seconds(released), seconds(release.ROOT)] for _ in range(1 + rounds)])
    then, now = times[1:].min(axis=0)
    yield Result("examples/book.csv: first run", times[0, 1], "s")
    yield Result("examples/book.csv: second run", now, "s")
    yield Result("examples/book.csv: second run, speed beside the release's", then / now, "x", at_least=2.5)
    yield Result("a file that is refused", _seconds(folder, "iv", book, exit_code=2), "s")


def _book(rows: int, exercise: str) -> pd.DataFrame:
    """Numbers in full precision, which makes the text as long as it can be."""
    contract, model = broadie_detemple(rows)
    fields = {"id": np.arange(rows), "kind": "call", "strike": contract.strike, "expiry": contract.expiry}
    market = {name: getattr(model, name) for name in ("spot", "vol", "rate", "dividend_yield")}
    return pd.DataFrame({**fields, "exercise": exercise, **market})


def _seconds(folder: str, *arguments: str, exit_code: int = 0) -> float:
    environment = os.environ | {"JAXLAT_CACHE_DIR": str(Path(folder, "cache"))}
    start = time.perf_counter()
    command = [sys.executable, "-m", "jaxlat", *arguments]
    done = subprocess.run(command, cwd=release.ROOT, env=environment, capture_output=True, text=True)
    if done.returncode != exit_code:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start
