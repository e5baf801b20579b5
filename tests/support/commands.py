"""What the tests of the commands share."""

import io

import pandas as pd

BOOK = "id,kind,strike,expiry,spot,vol,rate\n007,call,100,1,100,0.2,0.05\n=A1,put,100,1,100,20%,0.05\n"


def printed(capsys):
    """The table on standard output, and the text on standard error."""
    out, err = capsys.readouterr()
    return pd.read_csv(io.StringIO(out), dtype={"id": str}), err
