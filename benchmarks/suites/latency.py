"""What a user waits for: the first call in a new process, and one option once warm."""

import functools
from collections.abc import Iterator

import jaxlat as jl
from benchmarks.families import FAMILIES
from benchmarks.harness import Result, Runner, Settings, in_fresh_process, race

TARGETS = {("american", "price"): 2, ("american", "greeks"): 5}


def run(settings: Settings) -> Iterator[Result]:
    for name, family in FAMILIES.items():
        setup = f"from benchmarks.families import FAMILIES; family = FAMILIES[{name!r}]; book = family.sample(1); jax.devices()"
        for verb in ("price", "greeks") if name in ("american", "binomial") else ("price",):
            first = in_fresh_process(setup, f"jl.{verb}(*book, family.solver(family.usual))", settings.dtype)
            yield Result(f"{name}: first {verb} call", first.seconds, "s", at_most=TARGETS.get((name, verb)))
        if name in ("european", "american", "binomial"):
            call = functools.partial(jl.price, *settings.cast(*family.sample(1)), family.solver(family.usual))
            repeated = Runner(lambda call=call: [call() for _ in range(50)], 50)
            yield Result(
                f"{name}: one option, warm", 1e3 / race({name: repeated}, settings.rounds)[name].per_second, "ms"
            )
