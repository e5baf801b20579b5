"""What the constructors accept, and what bad input does."""

import copy
import dataclasses
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxlat as jl
from jaxlat import Status, solvers

PUT = jl.Vanilla(kind="put", strike=100, expiry=1)
MARKET = jl.BlackScholes(spot=100, vol=0.2, rate=0.05)


@pytest.mark.parametrize(
    "container", [list, tuple, np.array, jnp.array, pd.Series, lambda x: pd.Series(x, index=[7, 3], dtype="Int64")]
)
def test_any_container_of_numbers(container):
    prices = jl.price(PUT.replace(strike=container([100, 110])), MARKET)
    np.testing.assert_allclose(prices, [5.573526, 10.675325], atol=1e-6)
    assert isinstance(prices, jax.Array)
    assert prices.dtype == np.float64


def test_a_mixed_book_equals_its_options_one_by_one():
    kinds, styles = ["call", "put", "put"], ["american", "european", "american"]
    book = PUT.replace(kind=pd.Series(kinds), exercise=styles)
    each = [jl.price(PUT.replace(kind=kind, exercise=style), MARKET) for kind, style in zip(kinds, styles, strict=True)]
    np.testing.assert_allclose(jl.price(book, MARKET), each, rtol=1e-13)
    assert np.asarray(book.replace(strike=90).kind).tolist() == kinds
    assert (book.kind == "put").tolist() == [False, True, True]


def test_records_are_immutable_and_survive_copying():
    strikes = np.array([90.0, 100.0])
    puts = PUT.replace(strike=strikes, kind=["put", "call"])
    strikes[0] = 0
    assert puts.strike[0] == 90
    with pytest.raises(dataclasses.FrozenInstanceError):
        puts.strike = 1
    with pytest.raises(TypeError):
        jl.Vanilla("put", 100, 1)
    for twin in (copy.deepcopy(puts), pickle.loads(pickle.dumps(puts))):
        np.testing.assert_array_equal(jl.price(twin, MARKET), jl.price(puts, MARKET))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PUT.replace(kind="Put"), "kind must be 'call' or 'put', got 'Put'"),
        (lambda: PUT.replace(kind=["put", None]), r"kind must be .* at index \[1\]"),
        (lambda: PUT.replace(exercise="bermudan"), "exercise must be"),
        (lambda: PUT.replace(strike="100"), "strike must hold numbers"),
        (lambda: PUT.replace(strike=None), "strike must hold numbers"),
        (lambda: PUT.replace(strike=1j), "strike must hold real numbers"),
        (lambda: PUT.replace(expiry=np.datetime64("2027-01-15")), "expiry must be a number of years"),
        (lambda: PUT.replace(strike=[1, 2, 3], expiry=[1, 2]), r"expiry has batch shape \(2,\) and strike has"),
        (lambda: jl.price(PUT.replace(strike=[1, 2, 3]), MARKET.replace(vol=[0.1, 0.2])), "strike has .* and vol has"),
        (lambda: jl.Bermudan(times=[[1, 2], [1]]), "pad a ragged schedule with inf"),
        (lambda: MARKET.replace(dividends=[0.5]), "dividends must be a Dividends"),
        (lambda: jl.price(MARKET, PUT), "contract must be a jaxlat contract"),
        (lambda: jl.price(PUT, MARKET, solvers.Auto), "call it to make one"),
        (
            lambda: jl.price(PUT.replace(exercise="american"), MARKET, solvers.Analytic()),
            "cannot handle American.*Auto.*Binomial",
        ),
        (
            lambda: jl.price(PUT, MARKET.replace(rate=jl.Curve(times=[1], values=[0.1])), solvers.BBSR(8)),
            "cannot handle curves.*Lattice",
        ),
    ],
)
def test_wrong_structure_raises_at_once(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("verb", [jl.price, jl.greeks])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"vol": [0.2, -0.1, -0.3]}, r"vol must not be negative: got -0.1 at index 1 \(2 of 3 affected\)"),
        ({"vol": 57.8}, "vol is above 10 and looks like a percentage .*: got 57.8"),
        ({"spot": [[1, 2], [-3, 4]]}, r"spot must not be negative: got -3 at index \(1, 0\)"),
        ({"rate": np.inf}, "rate must be finite"),
        ({"vol": jl.Curve(times=[1, 2], values=[0.2, 25])}, "vol.values is above 10"),
    ],
)
def test_impossible_values_raise(verb, fields, message):
    with pytest.raises(ValueError, match=message):
        verb(PUT, MARKET.replace(**fields))


def test_evaluate_gives_each_option_a_status():
    options = PUT.replace(expiry=[1, 1, 1, -1, 1], exercise=["european"] * 4 + ["american"])
    market = MARKET.replace(vol=[0.2, np.nan, -0.2, 0.2, 0.2])
    for evaluate in (jl.evaluate, jax.jit(jl.evaluate)):
        result = evaluate(options, market, solvers.Analytic())
        assert result.status.tolist() == [
            Status.OK,
            Status.MISSING,
            Status.INVALID_INPUT,
            Status.EXPIRED,
            Status.UNSUPPORTED,
        ]
        assert result.price[0] == pytest.approx(5.573526)
        assert np.isnan(result.price[1:]).all()


def test_nan_in_gives_nan_out():
    assert np.isnan(jl.greeks(PUT, MARKET.replace(spot=[100, np.nan]))).tolist() == [[False, True]] * 7


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_bad_option_leaves_the_others_gradient_alone(transform):
    def total(rate, vols):
        return jnp.nansum(
            jl.price(PUT.replace(exercise="american"), MARKET.replace(rate=rate, vol=vols), solvers.Binomial(8))
        )

    gradient = transform(jax.value_and_grad(total))
    # Negative, missing, and too low for the tree.
    np.testing.assert_allclose(
        gradient(0.05, np.array([0.2, -1, np.nan, 1e-4])), np.array(gradient(0.05, np.full(4, 0.2))) / 4
    )


def test_an_empty_batch():
    empty = PUT.replace(strike=np.empty((0, 3)))
    assert jl.price(empty, MARKET).shape == jax.jit(jl.greeks)(empty, MARKET).gamma.shape == (0, 3)


def test_precision_follows_the_inputs():
    narrow = PUT.replace(strike=np.float32([90, 100]))
    assert jl.price(narrow, MARKET).dtype == jax.jit(jl.price)(narrow, MARKET).dtype == np.float32
    assert jl.price(narrow, MARKET.replace(spot=np.float64(100))).dtype == np.float64
    with jax.enable_x64(False):
        assert jl.price(PUT.replace(strike=np.linspace(90, 110, 5000)), MARKET).dtype == np.float32
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jl.price(PUT, MARKET, solvers.Auto("high"))


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxlat as jl
jl.Vanilla(kind="put", strike=[90, 100], expiry=1)
assert dict(jax.config.values) == before
assert "pandas" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)


FLAT = jl.BlackScholes(spot=100.0, vol=0.25, rate=0.05)


@pytest.mark.parametrize(
    "terms",
    [{"dividends": jl.Dividends(times=[0.5], proportional=0.2)}, {"rate": jl.Curve(times=[0.5, 1], values=[0, 0.1])}],
    ids=["dividends", "curve"],
)
def test_a_mixed_book_refuses_only_the_american_options_that_no_method_covers(terms):
    market = jl.TwoAssets(first=FLAT.replace(**terms), second=FLAT.replace(**terms), correlation=0.5)
    calls = jl.Rainbow(kind="call", on="max", strike=50, expiry=[[1], [0]], exercise=["european", "american"])
    result = jl.evaluate(calls, market)
    assert result.status.tolist() == [[jl.Status.OK, jl.Status.UNSUPPORTED]] * 2
    np.testing.assert_allclose(result.price[:, :1], jl.price(calls.replace(exercise="european"), market))
    with pytest.raises(ValueError, match="exercise must be 'european'"):
        jl.price(calls, market)


@pytest.mark.parametrize(
    "solver", [None, jl.solvers.Binomial(12), pytest.param(jl.solvers.Lattice(16), marks=pytest.mark.slow)], ids=repr
)
def test_a_dividend_that_rounding_puts_after_expiry_is_paid(solver):
    dates = np.array([[0.1, 0.2, 0.3], np.arange(1, 4) * 0.1])
    assert dates[1, -1] > 0.3
    market = FLAT.replace(dividends=jl.Dividends(times=dates, proportional=0.02))
    exact, rounded = jl.price(jl.Vanilla(kind="put", strike=100, expiry=0.3), market, solver)
    assert rounded == pytest.approx(float(exact), rel=1e-9)


@pytest.mark.slow
def test_a_monitoring_date_that_rounding_puts_after_expiry_counts():
    calls = jl.Barrier(kind="call", strike=100, expiry=0.3, upper=115, monitoring=[[0.1, 0.3], [0.1, 3 * 0.1]])
    exact, rounded = jl.price(calls, FLAT, jl.solvers.Lattice(16))
    assert rounded == pytest.approx(float(exact), rel=1e-9)


def test_a_missing_value_hides_nothing_and_changes_no_other_option():
    with pytest.raises(ValueError, match="must not fall"):
        jl.Curve.from_implied_vols([[0.5, 1], [0.5, np.inf]], [[0.3, 0.1], [0.2, np.nan]])
    put = jl.Vanilla(kind="put", strike=100, expiry=1)
    result = jl.evaluate(put, FLAT.replace(dividends=jl.Dividends(times=[0.5], cash=[[0], [np.nan]])))
    assert result.status.tolist() == [jl.Status.OK, jl.Status.MISSING]
    assert result.price[0] == pytest.approx(float(jl.price(put, FLAT)), rel=1e-14)


def test_a_list_of_windows_is_not_taken_for_starts_and_ends():
    call = jl.Barrier(kind="call", strike=100, expiry=1, lower=90, window=np.array([0, 0.5]))
    assert call.window == (0, 0.5)
    assert call.replace(window=([0, 0.5], [0.25, 1])).shape == (2,)
    with pytest.raises(ValueError, match=r"the tuple \(starts, ends\)"):
        call.replace(window=[(0, 0.25), (0.5, 1)])


def test_the_lattice_refuses_high_accuracy_in_float32():
    with pytest.raises(ValueError, match="beyond float32"):
        jl.price(jl.Vanilla(kind="put", strike=100, expiry=np.float32(1)), FLAT, jl.solvers.Lattice(accuracy="high"))


def test_prices_with_jit_disabled():
    call = jl.Vanilla(kind="call", strike=100, expiry=1)
    with jax.disable_jit():
        assert jl.price(call, FLAT) == pytest.approx(12.335999)


def test_the_exercise_boundary_ignores_the_spot():
    put = jl.Vanilla(kind="put", strike=100, expiry=1, exercise="american")
    at_zero, at_the_money = jl.exercise_boundary(put, FLAT.replace(spot=[0, 100]), 0.0)
    assert at_zero == at_the_money < 80
