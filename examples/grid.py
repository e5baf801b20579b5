"""Price a strike-by-spot grid of American puts with all their Greeks, and print the throughput."""

import time

import jax
import numpy as np

import jaxlat as jl

jax.config.update("jax_enable_x64", True)

puts = jl.Vanilla(kind="put", strike=np.linspace(80, 120, 501), expiry=1.0, exercise="american")
market = jl.BlackScholes(spot=np.linspace(90, 110, 41)[:, None], vol=0.25, rate=0.05)

seconds = []
for _ in range(2):
    start = time.perf_counter()
    greeks = jax.block_until_ready(jl.greeks(puts, market))
    seconds.append(time.perf_counter() - start)

print(f"{greeks.price.size:,} American puts with Greeks: {greeks.price.size / seconds[1]:,.0f} a second")
print(f"(the first call, which compiles, took {seconds[0]:.1f} s)")
print("spot 100, strike 100:", ", ".join(f"{name} {value[20, 250]:.5f}" for name, value in greeks._asdict().items()))
