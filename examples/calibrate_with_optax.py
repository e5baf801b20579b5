"""Fit a smile and the borrow cost to American quotes, with a plain `jax.value_and_grad` loop and optax.

python examples/calibrate_with_optax.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from generated_chain import BORROW, DIVIDENDS, RATE, SPOT, generate

import jaxlat as jl

STEPS = 150


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    chain = generate()
    # The half-year expiry: a row of calls and a row of puts.
    strikes, bid, ask = chain.options.strike[2], chain.bid[:, 2], chain.ask[:, 2]
    options = jl.Vanilla(kind=[["call"], ["put"]], strike=strikes, expiry=0.5, exercise="american")
    moneyness = np.log(strikes / SPOT)

    def loss(params: dict[str, jax.Array]) -> jax.Array:
        vol = params["level"] + params["skew"] * moneyness + params["curvature"] * (2 * moneyness) ** 2
        market = jl.BlackScholes(spot=SPOT, vol=vol, rate=RATE, dividend_yield=params["borrow"], dividends=DIVIDENDS)
        half_spreads = (jl.price(options, market) - (bid + ask) / 2) / ((ask - bid) / 2)
        return jnp.mean(half_spreads**2)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, STEPS), b1=0.8, b2=0.9)

    @jax.jit
    def step(params: dict[str, jax.Array], state: optax.OptState) -> tuple:
        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(params, updates), state, value

    params = jax.tree.map(np.float64, {"level": 0.3, "skew": 0.0, "curvature": 0.0, "borrow": 0.0})
    state = optimiser.init(params)
    for number in range(STEPS + 1):
        params, state, value = step(params, state)
        if number % 25 == 0:
            print(f"step {number:3}: RMS error {value**0.5:6.2f} half spreads")
    print(", ".join(f"{name} {value:.4f}" for name, value in params.items()), f"(true borrow {BORROW})")


if __name__ == "__main__":
    main()
