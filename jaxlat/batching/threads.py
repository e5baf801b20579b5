"""Spread calls over the host's cores."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")
_compilers = ThreadPoolExecutor(4, "jaxlat-compiler")
"""Few, as each compilation takes hundreds of megabytes."""


def run_all(calls: Sequence[Callable[[], None]], workers: int) -> None:
    """The calling thread works too, which spares waking one."""
    waiting = iter(calls)

    def work() -> None:
        try:
            for call in waiting:
                call()
        finally:
            list(waiting)  # after an error or an interrupt, so that the other threads stop too

    helpers = [in_background(work, _pool(workers)) for _ in calls[1:workers]]
    work()
    for helper in helpers:
        if not helper.cancel():  # one that has not started has nothing left to do
            helper.result()


def in_background(work: Callable[[], Result], pool: ThreadPoolExecutor = _compilers) -> Future[Result]:
    try:
        return pool.submit(work)
    except RuntimeError:  # once the main thread has ended, Python has closed every pool
        done: Future[Result] = Future()
        done.set_result(work())
        return done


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
