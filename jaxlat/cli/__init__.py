"""The `jaxlat` command. Nothing from the `cli` extra is imported until the arguments have been parsed."""

import argparse
import atexit
import gc
import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence

from jaxlat.cli.arguments import Exit, make_parser

__all__ = ["main"]

_EXTRA = ("pandas", "pyarrow", "openpyxl", "rich", "matplotlib")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if argv is None:
        # The process is ours. Imports and tracing make millions of objects that live on, which need not be searched
        # for garbage again and again, nor once more at exit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        arguments = make_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        return _fail(Exit.FAILED, f"the command needs {', '.join(missing)}: pip install 'jaxlat[cli]'")
    try:
        from jaxlat.cli import terminal
        from jaxlat.io import InputError

        with terminal.messages(arguments.quiet):
            try:
                return _run(arguments)
            except InputError as error:
                return _fail(Exit.REFUSED, *map(terminal.printable, str(error).split("\n")))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains when it flushes at exit
        return Exit.PIPE_CLOSED
    except OSError as error:
        return _fail(Exit.FAILED, f"cannot write the output: {error.strerror or error}")
    except KeyboardInterrupt:
        return Exit.INTERRUPTED


def _run(arguments: argparse.Namespace) -> int:
    from jaxlat.cli import inputs

    table = inputs.read(arguments)  # before JAX is imported, so that a refusal is quick

    import jax

    from jaxlat.cli import cache

    with cache.compilation_cache(not arguments.no_cache), jax.enable_x64(True):
        return importlib.import_module(f"jaxlat.cli.{arguments.command}").run(arguments, table)


def _fail(code: Exit, *messages: str) -> int:
    for message in messages:
        print(f"error: {message}", file=sys.stderr)
    return code
