"""Launches, host synchronisations and bytes, read off the text of an optimised XLA program.

Each fusion, copy, sort or library call is one launch. It moves its operands and its results once, but only the part
that it slices, gathers or updates in place; caches are ignored. The host waits for the device at every branch, and at
every test of a loop whose length the compiler does not know.
"""

import collections
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from benchmarks.gpu.trips import LABEL

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "add-dependency", "opt-barrier"}
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}
"""The position of the new values among the operands."""
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")


class Counts(NamedTuple):
    launches: int = 0
    synchronisations: int = 0
    bytes: int = 0


def total(counts: Iterator[Counts] | Sequence[Counts]) -> Counts:
    return Counts(*map(sum, zip(*counts, strict=True)))


class Instruction(NamedTuple):
    name: str
    size: int
    operation: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> list[str]:
        return re.findall(r"%([\w.-]+)", re.search(rf"\b{role}=(\{{.*?\}}|\S+)", self.attributes)[1])


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                current = self.computations["ENTRY" if header[1] else header[2]] = {}
            elif found := _INSTRUCTION.match(line):
                _, name, shape, operation, operands, attributes = found.groups("")
                names = [operands] if operation == "parameter" else re.findall(r"%([\w.-]+)", operands)
                current[name] = Instruction(name, _size(shape), operation, names, attributes)

    def count(self, trips: Sequence[int]) -> Counts:
        """For a run in which each labelled loop and branch is entered so many times."""
        return total([counts for _, counts in self.itemise(trips)])

    def itemise(
        self, trips: Sequence[int], computation: str = "ENTRY", runs: int = 1
    ) -> Iterator[tuple[Instruction, Counts]]:
        instructions = self.computations[computation]
        for each in instructions.values() if runs else ():
            if each.operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes)
                turns = runs * int(known[1]) if known else int(trips[_place(each)])
                yield from self.itemise(trips, *each.called("body"), turns)
                if not known:
                    yield each, Counts(synchronisations=runs + turns)
                    yield from self.itemise(trips, *each.called("condition"), runs + turns)
            elif each.operation == "conditional":
                yield each, Counts(synchronisations=runs)
                for number, branch in enumerate(each.called("branch_computations")):
                    yield from self.itemise(trips, branch, int(trips[_place(each) + number]))
            elif each.operation == "call":
                yield from self.itemise(trips, *each.called("to_apply"), runs)
            elif each.operation not in _FREE:
                yield each, Counts(launches=runs, bytes=runs * self._moved(each, instructions))

    def _moved(self, kernel: Instruction, beside: dict[str, Instruction]) -> int:
        if kernel.operation != "fusion":
            return kernel.size + sum(beside[name].size for name in kernel.operands)
        inside, users = self.computations[kernel.called("calls")[0]], collections.defaultdict(list)
        for each in inside.values():
            for position, name in enumerate(each.operands):
                users[name].append((each, position))

        def read(value: Instruction) -> int:
            return min(value.size, sum(taken(value, *use) for use in users[value.name]))

        def taken(value: Instruction, user: Instruction, position: int) -> int:
            if user.operation == "bitcast" and users[user.name]:
                return read(user)
            if position == 0 and user.operation in _UPDATES:
                return 0
            return user.size if position == 0 and user.operation in _PARTIAL_READS else value.size

        def written(value: Instruction) -> int:
            if value.operation in ("tuple", "bitcast"):
                return sum(written(inside[name]) for name in value.operands)
            return inside[value.operands[_UPDATES[value.operation]]].size if value.operation in _UPDATES else value.size

        root = next(each for each in inside.values() if not users[each.name])
        return written(root) + sum(read(each) for each in inside.values() if each.operation == "parameter")


def _place(instruction: Instruction) -> int:
    return int(re.findall(rf"{LABEL}(\d+)", instruction.attributes)[-1])


def _size(shape: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, dims.split(",")))) for bits, dims in arrays)
