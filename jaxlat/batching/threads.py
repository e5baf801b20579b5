"""Spread calls over the host's cores."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor


def run_all(calls: Sequence[Callable[[], None]], workers: int) -> None:
    if workers == 1 or len(calls) == 1:
        for call in calls:
            call()
        return
    results = []
    for call in calls:
        try:
            results.append(_pool(workers).submit(call).result)
        except RuntimeError:  # the main thread has ended, and Python has closed every pool
            call()
    for result in results:
        result()


def refuse_forked_child() -> None:
    """JAX's threads do not survive a fork, so a child that used them would wait for ever."""
    if os.getpid() != _first_process():
        raise RuntimeError(
            "jaxlat cannot run in a process forked from one that has already priced; start workers with "
            'multiprocessing.get_context("spawn")'
        )


_first_process = functools.cache(os.getpid)


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="jaxlat")
