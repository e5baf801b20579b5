"""Run the same public calls on this checkout and on the first release, each in a process of its own."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "5cd17b5"


@contextlib.contextmanager
def checked_out() -> Iterator[Path]:
    """A folder that holds the release's package, taken from this repository's history."""
    archive = subprocess.run(["git", "archive", RELEASE, "jaxlat"], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def python(package_folder: Path, *arguments: str, **environment: str) -> str:
    """What Python prints when it imports jaxlat from that folder, with no compilation cache from outside."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    variables = inherited | environment | {"PYTHONPATH": os.pathsep.join([str(package_folder), str(ROOT)])}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=package_folder, env=variables, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
