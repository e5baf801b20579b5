"""Placeholder."""

from typing import Any

from jaxlat.solvers.base import Route

HANDLES: tuple[set[str], ...] = ()


def routes(accuracy: str, contract: Any, model: Any) -> list[Route]:
    raise NotImplementedError
