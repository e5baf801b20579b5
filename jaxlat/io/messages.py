"""How the readers speak: an error for what they refuse, a log for what they assume."""

import logging

log = logging.getLogger("jaxlat.io")


class InputError(ValueError):
    """The input is unreadable, ambiguous or past a limit. The message names the cause and the fix."""


def flag(field: str) -> str:
    """The command's flag for a field. The Python keyword is the field's own name."""
    return "--" + field.replace("_", "-")


def quoted(text: object) -> str:
    """A cell as it appears in a message: short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
