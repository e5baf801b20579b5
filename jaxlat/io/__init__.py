"""Books and chains from DataFrames and from files as people save them. This package needs the `cli` extra."""

try:
    import pandas  # noqa: F401
    import pyarrow  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"jaxlat.io needs {error.name}: pip install 'jaxlat[cli]'", name=error.name) from None

from jaxlat.io.book import Book, read_book
from jaxlat.io.chain import Chain, read_chain
from jaxlat.io.market_file import read_market, write_market
from jaxlat.io.messages import InputError
from jaxlat.io.writing import write_table

__all__ = ["Book", "Chain", "InputError", "read_book", "read_chain", "read_market", "write_market", "write_table"]
