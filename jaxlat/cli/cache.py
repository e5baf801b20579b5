"""Compiled programs kept in the user's own cache folder, so that a second run need not compile."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxlat.io.messages import log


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
        with warnings.catch_warnings():
            # JAX compiles afresh when an entry is damaged or the disk is full.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    finally:
        _apply(before)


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
