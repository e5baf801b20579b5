"""Price whole arrays of options on lattices with JAX: fast, batched and differentiable."""

import importlib
import typing

__version__ = "0.3.0"

if typing.TYPE_CHECKING:
    from jaxlat.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """The names in `api.py` load on first use, so that `jaxlat --help` does not wait for JAX."""
        api = importlib.import_module("jaxlat.api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module 'jaxlat' has no attribute {name!r}")
        return globals().setdefault(name, getattr(api, name))

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
