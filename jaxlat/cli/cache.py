"""Compiled programs kept in the user's own cache folder, so that a second run need not compile."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxlat.batching import store
from jaxlat.io.messages import log

MAX_BYTES = 1_000_000_000
_ENTRY = re.compile(rf".*[0-9a-f]{{64}}(-cache|{re.escape(store.SUFFIX)}.*)")
"""JAX's entries and the store's. Nothing else in the folder is ever removed."""
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")


def cache_folder() -> Path:
    if chosen := os.environ.get("JAXLAT_CACHE_DIR"):
        return Path(chosen)
    variable = "LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"
    if os.path.isabs(base := os.environ.get(variable, "")):
        return Path(base, "jaxlat")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxlat"


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Use the cache inside the block, and leave JAX's settings as they were."""
    folder = _private_folder() if wanted else None
    settings = {
        "jax_compilation_cache_dir": folder and str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        _apply(settings)
        with _removing_damaged_entries(folder), store.using(folder):
            yield
    finally:
        _apply(before)
        if folder:
            _prune(folder)


@contextlib.contextmanager
def _removing_damaged_entries(folder: Path | None) -> Iterator[None]:
    """JAX warns of a damaged entry and compiles afresh, but writes the result only if the entry is gone by then."""

    def show(message: Warning | str, *details: object) -> None:
        if not (damaged := _UNREADABLE.match(str(message))):
            usual(message, *details)  # type: ignore[arg-type]
        elif folder:
            for entry in _entries(folder):  # the warning names the function, not which of its programs
                if entry.name.startswith(f"{damaged[1]}-"):
                    with contextlib.suppress(OSError):
                        entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE.pattern)
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")  # the disk is full
        usual, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
        yield


def _entries(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if _ENTRY.fullmatch(path.name)]


def _prune(folder: Path) -> None:
    """Remove the entries that have gone unused the longest, until the rest are within the limit."""
    with contextlib.suppress(OSError):  # another run is pruning too
        facts = {path: path.stat() for path in _entries(folder)}
        total = 0
        for path in sorted(facts, key=lambda path: -max(facts[path].st_atime, facts[path].st_mtime)):
            total += facts[path].st_size
            if total > MAX_BYTES:
                path.unlink()


def _apply(settings: dict) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


def _private_folder() -> Path | None:
    try:
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home folder
        log.info(f"running without a compilation cache: {error}")
        return None
    # The cache holds machine code, which nobody else must be able to replace.
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        log.warning(f"running without a compilation cache: other users can write to {folder}")
        return None
    return folder
