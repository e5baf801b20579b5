"""jaxlat price"""

import argparse

from jaxlat import Greeks, HigherGreeks
from jaxlat.cli import output, terminal
from jaxlat.cli.arguments import Exit
from jaxlat.io import Book
from jaxlat.solvers import Auto


def run(arguments: argparse.Namespace, book: Book) -> Exit:
    with terminal.progress("pricing", arguments.quiet) as progress:
        priced = book.price(
            Auto(arguments.accuracy), greeks=arguments.greeks, higher_greeks=arguments.higher_greeks, progress=progress
        )
    terms = [book.columns.get(field) for field in ("contract", "kind", "strike", "expiry")]
    output.deliver(priced, arguments.output, ("price", "status", *terms, *Greeks._fields, *HigherGreeks._fields))
    bad = (priced["status"] != "OK").to_numpy()
    output.summarise(priced, "priced", book.summary(), bad, arguments.quiet)
    return Exit.INCOMPLETE if bad.any() else Exit.OK
