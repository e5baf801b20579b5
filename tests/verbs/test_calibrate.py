import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlat as jl

STRIKES = np.linspace(80, 120, 9)
CALLS = jl.Vanilla(kind="call", strike=STRIKES, expiry=1.0)


def flat(vol):
    return jl.BlackScholes(spot=100.0, vol=vol, rate=0.03)


QUOTES = np.asarray(jl.price(CALLS, flat(0.3)))


def smile(params):
    level, skew = params["smile"]
    return flat(level + skew * np.log(STRIKES / 100)).replace(dividend_yield=params["yield"])


@pytest.mark.parametrize("method", ["trf", "L-BFGS-B"])
def test_recovers_a_pytree_from_american_quotes_and_traces_once(method):
    options = CALLS.replace(kind=[["call"], ["put"]], exercise="american")
    truth, traces, steps = {"smile": (0.25, -0.2), "yield": 0.04}, [], []

    def build(params):
        traces.append(params)
        return smile(params)

    quotes, initial = jl.price(options, smile(truth)), {"smile": (0.4, 0), "yield": 0.01}
    fit = jl.calibrate(build, initial, options, quotes, method=method, callback=steps.append)
    assert fit.converged, fit.message
    np.testing.assert_allclose(jax.tree.leaves(fit.params), jax.tree.leaves(truth), atol=1e-7)
    np.testing.assert_allclose(fit.residuals, jl.price(options, fit.model) - quotes, atol=1e-12)
    assert len(traces) == 1
    assert [step.iteration for step in steps] == list(range(fit.iterations + 1))
    assert np.all(np.diff([step.loss for step in steps]) <= 0)


def test_later_iterations_compile_nothing(caplog):
    def forget(progress):
        if progress.iteration == 1:
            caplog.clear()

    with jax.log_compiles():
        assert jl.calibrate(flat, 0.9, CALLS, QUOTES, callback=forget).iterations > 2
    assert "Compiling" not in caplog.text


def test_a_second_fit_sees_what_build_closes_over_now():
    def build(vol):
        return flat(vol * factor)

    for factor in (1, 2):
        np.testing.assert_allclose(jl.calibrate(build, 0.2, CALLS, QUOTES).params, 0.3 / factor)


def test_weights_and_spreads_give_the_weighted_mean():
    call, quotes = CALLS.replace(strike=[100.0] * 3), np.array([10.0, 12.0, 14.0])
    half_spreads, weights = np.array([1.0, 2.0, 0.5]), np.array([1.0, 8.0, 0.25])
    for terms, effective in (
        ({"price": quotes, "weights": weights}, weights),
        ({"bid": quotes - half_spreads, "ask": quotes + half_spreads}, half_spreads**-2),
        ({"bid": quotes - [0, 1, 2], "ask": quotes + np.arange(3), "weights": weights}, weights / [1, 1, 4]),
    ):
        fit = jl.calibrate(flat, 0.2, call, **terms)
        np.testing.assert_allclose(fit.residuals, np.average(quotes, weights=effective) - quotes, atol=1e-6)
        np.testing.assert_allclose(fit.loss, np.sum(effective * fit.residuals**2))


def test_quotes_left_out_do_not_count_but_have_residuals():
    quotes, weights, expiry = QUOTES.copy(), np.ones(9), np.ones(9)
    quotes[0], expiry[0] = np.nan, -1
    quotes[1], weights[1] = quotes[1] + 5, 0
    fit = jl.calibrate(flat, 0.2, CALLS.replace(expiry=expiry), quotes, weights=weights)
    np.testing.assert_allclose(fit.residuals, [np.nan, -5] + [0] * 7, atol=1e-7)


@pytest.mark.parametrize("method", ["trf", "L-BFGS-B"])
def test_bounds_hold(method):
    initial, bounds = {"smile": (0.2, 0.0), "yield": 0.0}, (-1, {"smile": (0.25, None), "yield": None})
    fit = jl.calibrate(smile, initial, CALLS, QUOTES, bounds=bounds, method=method)
    assert fit.converged, fit.message
    assert 0.25 - 1e-7 < fit.params["smile"][0] <= 0.25


@pytest.mark.parametrize("method", ["trf", "L-BFGS-B"])
def test_a_short_first_step_is_not_convergence(method):
    def paying(income):
        return jl.BlackScholes(spot=100.0, vol=0.25, rate=0.05, dividend_yield=income)

    fit = jl.calibrate(paying, 1e-6, CALLS, jl.price(CALLS, paying(0.03)), tolerance=1e-4, method=method)
    assert fit.converged, fit.message
    assert fit.params == pytest.approx(0.03, rel=1e-4)


def test_both_forms_of_penalty_reach_the_minimum():
    vols = np.linspace(0.2, 0.3, 10_001)
    losses = np.sum((jl.price(CALLS, flat(vols[:, None])) - QUOTES[None]) ** 2, axis=1) + 1e4 * (vols - 0.2) ** 2
    for penalty in (lambda vol: 1e4 * (vol - 0.2) ** 2, lambda vol: jnp.array([100 * (vol - 0.2)])):
        fit = jl.calibrate(flat, 0.5, CALLS, QUOTES, penalty=penalty)
        assert fit.converged, fit.message
        np.testing.assert_allclose([fit.params, fit.loss], [vols[losses.argmin()], losses.min()], atol=1e-5)


@pytest.mark.parametrize("method", ["trf", "L-BFGS-B"])
def test_non_convergence_is_reported(method):
    def stop(_):
        raise StopIteration

    def fit(build=flat, initial=2.0, quotes=QUOTES, **options):
        result = jl.calibrate(build, initial, CALLS, quotes, method=method, **options)
        assert not result.converged
        return result

    assert fit(max_iterations=1).iterations == 1
    assert "callback" in fit(callback=stop).message
    assert "responds" in fit(build=lambda x: flat(0.2 + 0 * x)).message
    # The best fit lies beyond the vols that can be priced.
    fit(build=lambda x: flat(jnp.where(x < 0.4, -1.0, x)))


def test_float32():
    calls = CALLS.replace(strike=np.float32(STRIKES))
    fit = jl.calibrate(flat, np.float32(0.2), calls, QUOTES)
    assert fit.converged
    assert fit.params.dtype == np.float32
    np.testing.assert_allclose(fit.params, 0.3, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"price": None}, "give the quotes"),
        ({"price": QUOTES[:4]}, r"price has shape \(4,\), but the options have shape \(9,\)"),
        ({"price": np.nan}, "no quote to fit"),
        ({"price": np.inf}, "price must be finite"),
        ({"bid": QUOTES}, "both bid and ask"),
        ({"bid": QUOTES + 1, "ask": QUOTES}, "bid must not be above ask.* at index 0"),
        ({"weights": -1}, "weights must not be negative"),
        ({"initial": -0.2}, "vol must not be negative"),
        ({"initial": np.nan}, "initial must be finite"),
        ({"initial": {}}, "no parameters"),
        ({"bounds": (0.5, 1)}, "outside its bounds"),
        ({"bounds": (1, 0)}, "must be below the upper"),
        ({"bounds": ({"vol": 0}, None)}, "shaped like initial"),
        ({"bounds": 1}, "must be a pair"),
        ({"contract": CALLS.replace(expiry=np.nan)}, "NaN in its contract"),
        ({"method": "newton"}, "method must be"),
        ({"method": "trf", "penalty": jnp.sum}, "returns an array"),
        ({"max_iterations": 0}, "positive integer"),
    ],
)
def test_bad_input_names_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        jl.calibrate(**({"build": flat, "initial": 0.2, "contract": CALLS, "price": QUOTES} | changes))


def test_a_fit_can_start_on_a_bound_of_zero():
    quotes = jl.price(CALLS, flat(0.3).replace(spot=105.0))
    fit = jl.calibrate(lambda move: flat(0.3).replace(spot=100 + move), 0.0, CALLS, quotes, bounds=(0, None))
    assert fit.converged
    assert fit.params == pytest.approx(5)


@pytest.mark.slow
def test_an_exact_quasi_newton_fit_has_converged():
    for start in np.linspace(0.1, 0.8, 8):
        fit = jl.calibrate(flat, start, CALLS, QUOTES, method="L-BFGS-B")
        assert fit.converged, fit.message
        assert fit.params == pytest.approx(0.3)
