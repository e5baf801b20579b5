"""How the readers speak: an error for what they refuse, a log for what they assume."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Iterable, Iterator
from typing import Self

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


def listed(texts: Iterable[object], most: int) -> str:
    shown = [quoted(text) for text in itertools.islice(texts, most + 1)]
    return ", ".join(shown[:most]) + ", ..." * (len(shown) > most)


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Names a second input in the errors that it causes."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(what) else f"{what}: {error}") from None


@dataclasses.dataclass(frozen=True)
class Doubts:
    """What stops a table from being read. A reader notes each doubt and reads on, so that one run finds them all.

    As a context, it ends by raising one `InputError` with a line for each.
    """

    messages: dict[tuple[str, str], str] = dataclasses.field(default_factory=dict)
    source: str = ""
    """The flag that names the input, unless that is the main table."""

    def about(self, source: str) -> "Doubts":
        return Doubts(self.messages, source)

    def add(self, topic: str, message: str) -> None:
        """Only the first doubt on a topic is kept, since the rest follow from it."""
        text = message if message.startswith(self.source) else f"{self.source}: {message}"
        self.messages.setdefault(self._key(topic), text)

    def __contains__(self, topic: str) -> bool:
        return self._key(topic) in self.messages

    def __bool__(self) -> bool:
        return any(source == self.source for source, _ in self.messages)

    def _key(self, topic: str) -> tuple[str, str]:
        return "" if topic == "date" else self.source, topic  # all inputs share the valuation date

    def stop_if_any(self) -> None:
        if messages := list(self.messages.values()):
            self.messages.clear()
            raise InputError("\n".join(messages)) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            self.add("the last", str(error))
        if error is None or isinstance(error, InputError):
            self.stop_if_any()
