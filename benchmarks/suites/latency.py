"""What a user waits for: the first call in a new process, and one option once warm."""

import functools
from collections.abc import Iterator

import jaxlat as jl
from benchmarks.harness import Result, Settings, in_fresh_process
from jaxlat.benchmark.families import FAMILIES
from jaxlat.benchmark.timing import Runner, race

TARGETS = {("american", "price"): 2, ("american", "greeks"): 5}
VANILLAS = ("european", "american", "binomial")
SETUP = """
from jaxlat.benchmark.families import FAMILIES
family = FAMILIES[{!r}]
book = family.sample(1)
jax.devices()
"""


def run(settings: Settings) -> Iterator[Result]:
    for name, family in FAMILIES.items():
        for verb in ("price", "greeks") if name in VANILLAS else ("price",):
            first = in_fresh_process(SETUP.format(name), f"jl.{verb}(*book, family.usual_solver)", settings.dtype)
            yield Result(f"{name}: first {verb} call", first.seconds, "s", at_most=TARGETS.get((name, verb)))
        if name in VANILLAS:
            call = functools.partial(jl.price, *settings.cast(*family.sample(1)), family.usual_solver)
            repeated = Runner(lambda call=call: [call() for _ in range(50)], 50)
            warm = race({name: repeated}, settings.rounds)[name]
            yield Result(f"{name}: one option, warm", 1e3 / warm.per_second, "ms")
