"""jaxlat price"""

import argparse

from jaxlat import Greeks
from jaxlat.cli import output, terminal
from jaxlat.cli.arguments import Exit, reader_options
from jaxlat.io import read_book
from jaxlat.solvers import Auto


def run(arguments: argparse.Namespace) -> Exit:
    output.check_targets(arguments.source, arguments.output)
    book = read_book(arguments.source, **reader_options(arguments))
    output.check_targets(arguments.source, arguments.output, rows=len(book.frame))
    with terminal.progress("pricing", arguments.quiet) as progress:
        priced = book.price(Auto(arguments.accuracy), greeks=arguments.greeks, progress=progress)
    terms = [book.columns.get(field) for field in ("contract", "kind", "strike", "expiry")]
    output.deliver(priced, arguments.output, ("price", "status", *terms, *Greeks._fields))
    bad = (priced["status"] != "OK").to_numpy()
    output.summarise(priced, "priced", bad, arguments.quiet)
    return Exit.INCOMPLETE if bad.any() else Exit.OK
