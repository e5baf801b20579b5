"""The package and the examples, each in a process of its own."""

import ipaddress
import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True, timeout=600, **options
    ).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_works_outside_the_checkout(source, tmp_path):
    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    elif not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    requirement = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    python("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", requirement)
    script = """
import jaxlat as jl
put = jl.Vanilla(kind="put", strike=100, expiry=1)
print(jl.__file__, jl.price(put, jl.BlackScholes(spot=100, vol=0.2, rate=0.05)))
"""
    location, price = python("-c", script, cwd=tmp_path / "site").rsplit(maxsplit=1)
    assert Path(location).with_name("py.typed") == tmp_path / "site/jaxlat/py.typed"
    assert (tmp_path / "site/jaxlat/py.typed").exists()
    sweep = ["--families", "european", "--dtypes", "float32", "--batches", "16"]
    assert "| european | standard | float32 | 16 |" in python("-m", "jaxlat.benchmark", *sweep, cwd=tmp_path / "site")
    assert float(price) == pytest.approx(5.5735, abs=1e-4)


def test_the_grid_example():
    assert "20,541 American puts with Greeks" in python(ROOT / "examples/grid.py")


def test_two_processes_price_one_book():
    # The processes talk to each other at the address of the machine's own name.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("this machine's name is not a loopback address")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    example = ROOT / "examples/distributed.py"
    settings = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    settings |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    processes = [
        subprocess.Popen(
            [sys.executable, example, address, "2", str(number)], stdout=subprocess.PIPE, text=True, env=settings
        )
        for number in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    reports = [json.loads(output[output.index("{") : output.rindex("}") + 1]) for output in outputs]

    names = runpy.run_path(str(example))
    (value, prices), vega = jax.value_and_grad(names["book_value"], has_aux=True)(0.25, names["part_of_book"](0, 1000))
    np.testing.assert_allclose(np.concatenate([report["local_prices"] for report in reports]), prices, rtol=1e-11)
    for report in reports:
        np.testing.assert_allclose([report["book_value"], report["book_vega"]], [value, vega], rtol=1e-11)
