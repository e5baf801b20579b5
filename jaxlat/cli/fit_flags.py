"""The flags that steer a fit."""

import argparse
import contextlib
import functools
import math


def add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--surface", metavar="FILE", help="write the local vols, in the formats of -o")
    group = parser.add_argument_group("the fit")
    forward = "what is fitted to each expiry's forward: a yield curve (default), the cash --dividends, or nothing"
    group.add_argument("--forward", choices=("borrow", "dividends", "given"), default="borrow", help=forward)
    for name, kind, default, text in (
        ("--min-bid", float, 0, "fit only quotes whose bid is above this"),
        ("--min-days", float, 0, "fit only expiries at least this far away"),
        ("--smoothness", float, 1, "scales the penalty on a rough surface"),
        ("--max-iterations", int, 50, "the most steps to take"),
    ):
        at_least = functools.partial(_at_least, 1 if kind is int else 0, kind)
        group.add_argument(name, type=at_least, default=default, metavar="N", help=f"{text} (default: {default})")


def _at_least(least: int, kind: type, text: str) -> float:
    with contextlib.suppress(ValueError):
        if least <= kind(text) < math.inf:
            return kind(text)
    raise argparse.ArgumentTypeError(f"expected a {'whole ' * (kind is int)}number, {least} or more; got {text!r}")
