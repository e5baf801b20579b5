"""Spread calls over the host's cores."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor


def run_all(calls: Sequence[Callable[[], None]], workers: int) -> None:
    waiting = collections.deque(calls)

    def work() -> None:
        while waiting:
            try:
                call = waiting.popleft()
            except IndexError:  # another thread took the last
                return
            call()

    helpers = []
    with contextlib.suppress(RuntimeError):  # once the main thread has ended, Python has closed every pool
        helpers += [_pool(workers).submit(work) for _ in range(min(workers, len(calls)) - 1)]
    try:
        work()
    finally:
        waiting.clear()  # after an interrupt or an error, so that the helpers stop too
    for helper in helpers:
        if not helper.cancel():
            helper.result()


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
