"""Breen's two binomial methods, against his tables and a node-by-node tree."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlat as jl
from jaxlat import solvers
from tests.support import american, tables

ACCELERATED, DIAGONAL = solvers.AcceleratedBinomial(150), solvers.DiagonalBinomial(150)


def payoff(contract, model):
    return contract.exercise_value(model.spot)


@pytest.mark.parametrize(
    ("table", "solver", "tolerance"),
    [
        ("breen1991_table1", ACCELERATED, 6e-4),
        ("breen1991_table2", ACCELERATED, 0.006),
        ("broadie_detemple1996_tables1_2", solvers.AcceleratedBinomial(300, scheme="hull_white"), 6e-4),
    ],
)
def test_accelerated_tables(table, solver, tolerance):
    rows = tables.load(table)
    prices = jl.price(tables.vanilla(rows), tables.market(rows), solver)
    assert_allclose(prices, rows.accelerated_binomial, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("solver", "weights"),
    [
        (ACCELERATED, {1: 0.5, 2: -4, 3: 4.5}),
        pytest.param(solvers.AcceleratedBinomial(50, nested=True), {1: 1 / 3, 2: -2, 4: 8 / 3}, marks=pytest.mark.slow),
        pytest.param(
            solvers.AcceleratedBinomial(48, 4), {1: -1 / 6, 2: 4, 3: -13.5, 4: 32 / 3}, marks=pytest.mark.slow
        ),
    ],
)
def test_jumps_equal_stepping_through_the_tree(solver, weights):
    contract, model = american.ordinary(60, lowest_rate=-0.05)
    n = solver.steps
    expected = sum(
        weight * american.tree(contract, model, n, [int(i * n / count + 0.5) for i in range(1, count)])
        for count, weight in weights.items()
    )
    assert_allclose(jl.price(contract, model, solver), np.maximum(expected, payoff(contract, model)), rtol=0, atol=1e-5)


def test_accelerated_table_with_dividends():
    rows = tables.load("breen1991_table3")
    times = np.array([[*map(float, each.split(";")), np.inf, np.inf][:3] for each in rows.dividend_times])
    contract, model = tables.vanilla(rows), tables.market(rows)
    prices = jl.price(contract, model.replace(dividends=jl.Dividends(times=times, proportional=0.0125)), ACCELERATED)
    interpolated = (rows.strike == 45) & (rows.expiry > 0.1)
    assert (abs(prices - rows.accelerated_binomial.values) <= np.where(interpolated, 0.016, 0.005)).all()

    too_late = model.replace(dividends=jl.Dividends(times=times + 1, proportional=0.0125))
    assert_allclose(jl.price(contract, too_late, ACCELERATED), jl.price(contract, model, ACCELERATED), atol=1e-9)


@pytest.mark.slow
def test_dividends_that_the_shortcuts_do_not_cover_go_to_the_plain_tree():
    contract, model = american.options(["call", "put"], [100.0, 95.0], 100.0, 1.0, 0.3, 0.05)
    model = model.replace(dividends=jl.Dividends(times=[0.31, np.inf], proportional=0.04))
    expected = american.tree(contract, model, 24, kept=lambda step: 0.96 if step >= 8 else 1)
    assert_allclose(jl.price(contract, model, solvers.DiagonalBinomial(24)), expected, rtol=1e-12)
    assert_allclose(jl.price(contract.replace(kind="call"), model, solvers.AcceleratedBinomial(24))[0], expected[0])


def test_diagonal_table():
    rows = tables.load("breen1989_table2").query("steps == 150")
    contract, model = tables.vanilla(rows), tables.market(rows)
    assert_allclose(jl.price(contract, model, DIAGONAL), rows.diagonal_binomial, rtol=0, atol=0.005)
    # The two counts printed as 7239 take the node at the strike to be in the money.
    assert_array_equal(DIAGONAL.nodes_valued(contract, model), rows.nodes.replace(7239, 7214))


def test_diagonal_example():
    rows = tables.load("breen1989_table1")
    contract, model = (record(rows[:1]) for record in (tables.vanilla, tables.market))
    assert_allclose(jl.price(contract, model, solvers.DiagonalBinomial(10)), 7.478749, rtol=0, atol=1e-6)
    assert_array_equal(solvers.DiagonalBinomial(10).nodes_valued(contract, model), 39)


def test_diagonal_equals_the_plain_tree_and_knows_when_to_value_all_of_it():
    contract, model = american.ordinary(300, lowest_rate=-0.05)
    model = model.replace(spot=100 * (model.spot / 100) ** 5)  # some are worthless, and some exercised at once
    assert_allclose(jl.price(contract, model, DIAGONAL), american.tree(contract, model, 150), rtol=1e-11, atol=1e-11)
    call = np.asarray(contract.is_call)
    rate, income = np.where(call, model.dividend_yield, model.rate), np.where(call, model.rate, model.dividend_yield)
    assert_array_equal(DIAGONAL.nodes_valued(contract, model) == 151**2, (rate <= 0) | (income > rate))


@pytest.mark.parametrize("solver", [ACCELERATED, DIAGONAL], ids=repr)
def test_an_invalid_probability_is_reported(solver):
    with pytest.raises(ValueError, match="probability falls outside"):
        jl.price(*american.options("put", 90.0, 100.0, 10.0, 0.01, 0.2), solver)


def test_too_few_steps_for_the_dates_are_refused():
    with pytest.raises(ValueError, match="steps must be from 8"):
        solvers.AcceleratedBinomial(6, points=4, nested=True)
