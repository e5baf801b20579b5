"""What a measurement was taken on."""

import importlib.metadata
import os
import platform

import jax


def describe_machine() -> dict[str, str | int]:
    device = jax.devices()[0]
    machine: dict[str, str | int] = {
        "backend": device.platform,
        "device": device.device_kind,
        "devices": jax.device_count(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1,
        "python": platform.python_version(),
    }
    for package in ("jaxlat", "jax", "jaxlib", "numpy", "QuantLib", "numba"):
        try:
            machine[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            continue
    return machine
