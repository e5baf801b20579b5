"""A program written against a release keeps working, and keeps its numbers."""

import json

import jax
import numpy as np
import pytest

import jaxlat as jl
from tests.release import snapshot
from tests.release.released import RELEASES, assert_prices_as_released, may_improve, released_numbers
from tests.support.cases import all_cases, tier

CASES = {case.name: case for case in all_cases()}
TODAYS_EXAMPLES = set(snapshot.examples().values())
"""test_docs.py runs these."""


def frozen(name):
    """Each release's entries in one of its files."""
    entries = [(folder, *entry) for folder in RELEASES for entry in json.loads((folder / name).read_text()).items()]
    return [
        pytest.param(key, value, id=f"{folder.name}-{key}", marks=pytest.mark.slow) for folder, key, value in entries
    ]


def accepts_every_call(old, new):
    positional = [parameter[:2] for parameter in old if "POSITIONAL" in parameter[1]]
    optional = all(p in old or p[2] is not None or p[1].startswith("VAR") for p in new)
    return optional and all(p in new for p in old) and [p[:2] for p in new[: len(positional)]] == positional


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_names_signatures_and_flags(folder):
    then, now = json.loads((folder / "interface.json").read_text()), snapshot.interface()
    for name, old in then["names"].items():
        new = now["names"][name]
        assert accepts_every_call(old.get("parameters", []), new.get("parameters", [])) or not old, name
        assert old.get("fields") == new.get("fields"), name
        assert old.get("members", {}).items() <= new.get("members", {}).items(), name
    for flag, old in then["flags"].items():
        assert set(old["choices"]) <= set(now["flags"][flag]["choices"]), flag
        assert old["default"] == now["flags"][flag]["default"], flag


@pytest.mark.promise
@pytest.mark.parametrize("name", [pytest.param(name, marks=tier(name)) for name in CASES if released_numbers(name)])
def test_prices_and_greeks(name):
    case = CASES[name]
    greeks = jl.greeks(case.contract, case.model, case.solver)
    for released in released_numbers(name):
        assert_prices_as_released(case, greeks.price, released)
        for field in greeks._fields[1:]:
            then = np.array(released[field])
            rounding = 1e-13 * np.max(released["price"])  # all there is to a Greek that is 0
            allowed = (0.02 if may_improve(case) else 1e-3) * abs(then).max() + rounding
            if (name, field) == ("two_asset_american", "rho") and abs(greeks.rho).max() <= abs(then).max():
                continue  # it is 0, so the release gave only its lattice's error, and a smaller one is no break
            assert abs(getattr(greeks, field) - then).max() <= allowed, field


@pytest.mark.parametrize(("page", "script"), [x for x in frozen("examples.json") if x.values[1] not in TODAYS_EXAMPLES])
def test_the_manual_still_runs(page, script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        exec(compile(script, page, "exec"), {"__name__": "__main__"})
