import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxlat.numerics.roots import root


def cube_root(a):
    return root(lambda x: a - x**3, jnp.ones_like(a), 0 * a, 10 + 0 * a, jnp.ones_like(a))


def test_derivatives_of_every_order_are_implicit():
    third = jax.grad(jax.jacfwd(jax.grad(cube_root)))
    assert_allclose(jax.jit(cube_root)(8.0), 2, rtol=1e-8)
    assert_allclose(jax.jit(third)(8.0), 10 / 27 * 8 ** (-8 / 3), rtol=1e-7)


def test_bisection_takes_over_where_newton_diverges_or_there_is_no_root():
    def solve(centre):
        return root(lambda x: jnp.arctan(centre - x), 0 * centre, 0 * centre - 50, 0 * centre + 50, 0 * centre + 1)

    assert_allclose(jax.jit(jax.vmap(solve))(np.array([30.0, -4.0, 70.0, -70.0])), [30, -4, 50, -50], atol=1e-6)
