"""The bivariate normal distribution."""

import jax
import numpy as np
from scipy.special import ndtr, owens_t

from jaxlat.numerics.bivariate import bivariate_cdf

cdf = jax.jit(bivariate_cdf)
COUNT = 4000


def owen(x, y, correlation):
    """Owen (1956), with y - correlation * x arranged to keep its digits near a correlation of 1 or -1."""
    spread, side = np.sqrt((1 - correlation) * (1 + correlation)), np.sign(correlation)
    wedges = sum(owens_t(a, (b - side * a + (side - correlation) * a) / (a * spread)) for a, b in ((x, y), (y, x)))
    return (ndtr(x) + ndtr(y)) / 2 - wedges - (x * y < 0) / 2


def sample():
    rng = np.random.default_rng(0)
    x, side = 2.5 * rng.standard_normal(COUNT), rng.choice([-1, 1], COUNT)
    close = side * x + rng.standard_normal(COUNT) * 10 ** rng.uniform(-7, 0, COUNT)
    y = np.where(rng.random(COUNT) < 0.5, close, 2.5 * rng.standard_normal(COUNT))
    size = np.where(rng.random(COUNT) < 0.6, rng.random(COUNT), 1 - 10 ** rng.uniform(-15, -1, COUNT))
    return x, y, side * size


def test_matches_owens_formula_at_every_correlation():
    np.testing.assert_allclose(cdf(*sample()), owen(*sample()), rtol=0, atol=1e-15)


def test_float32():
    x, y, correlation = (each.astype(np.float32) for each in sample())
    correlation = np.clip(correlation, -0.9999999, 0.9999999)
    result = cdf(x, y, correlation)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, owen(*(a.astype(float) for a in (x, y, correlation))), rtol=0, atol=3e-7)


def test_limits():
    x, y, correlation = sample()
    one = np.ones(COUNT)
    np.testing.assert_allclose(cdf(x, y, one), ndtr(np.minimum(x, y)), atol=1e-15)
    np.testing.assert_allclose(cdf(x, y, -one), np.maximum(ndtr(x) - ndtr(-y), 0), atol=1e-15)
    np.testing.assert_allclose(cdf(x, np.inf * one, correlation), ndtr(x), atol=1e-15)
    np.testing.assert_allclose(cdf(x, y, one + 2e-16), ndtr(np.minimum(x, y)), atol=1e-15)
    np.testing.assert_allclose(cdf(0 * x, 0 * y, correlation), 1 / 4 + np.arcsin(correlation) / (2 * np.pi), atol=1e-15)
    np.testing.assert_array_equal(cdf(-np.inf * one, y, correlation), 0)


def test_derivatives_match_differences_and_stay_finite():
    gradient = jax.grad(lambda point: bivariate_cdf(*point))
    both = jax.jit(lambda point: (gradient(point), jax.jacrev(gradient)(point)))
    steps = 1e-6 * np.eye(3)
    for point in np.array([[0.3, -0.4, 0.5], [0.0, 0.0, 0.0], [1.0, 1.1, 0.97], [-0.5, 0.6, -0.99]]):
        slopes, curvatures = both(point)
        np.testing.assert_allclose(slopes, (cdf(*(point + steps).T) - cdf(*(point - steps).T)) / 2e-6, atol=1e-8)
        differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(curvatures, differences, atol=1e-6)
    for point in np.array([[0.3, 0.3, 1], [0.3, 0.5, 1], [0.3, -0.3, -1], [np.inf, 0, 0.5], [-np.inf, np.inf, -1]]):
        assert all(np.isfinite(each).all() for each in both(point))
