"""The counting of GPU programs, on programs small enough to count by eye."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.gpu import hlo, trips

TEXT = f"""
%update (old: f32[1000], new: f32[1000], at: s32[]) -> f32[1000] {{
  %old = f32[1000]{{0}} parameter(0)
  %new = f32[1000]{{0}} parameter(1)
  %at = s32[] parameter(2)
  %part = f32[10]{{0}} slice(%new), slice={{[0:10]}}
  ROOT %done = f32[1000]{{0}} dynamic-update-slice(%old, %part, %at)
}}

%body (x: f32[1000]) -> f32[1000] {{
  %x = f32[1000]{{0}} parameter(0)
  %zero = s32[] constant(0)
  ROOT %y = f32[1000]{{0}} fusion(%x, %x, %zero), kind=kLoop, calls=%update
}}

%test (z: f32[1000]) -> pred[] {{
  %z = f32[1000]{{0}} parameter(0)
  ROOT %go = pred[] constant(true)
}}

ENTRY %main (a: f32[1000]) -> f32[1000] {{
  %a = f32[1000]{{0}} parameter(0)
  %b = f32[1000]{{0}} copy(%a)
  %c = f32[1000]{{0}} while(%b), condition=%test, body=%body, backend_config={{"known_trip_count":{{"n":"5"}}}}
  ROOT %d = f32[1000]{{0}} while(%c), condition=%test, body=%body, metadata={{op_name="{trips.LABEL}1/while"}}
}}
"""


def test_a_copy_a_fixed_loop_and_one_that_the_data_end():
    assert hlo.Program(TEXT).count([0, 3]) == (1 + 5 + 3, 3 + 1, 2 * 4000 + (5 + 3) * (40 + 40 + 4))


def test_trips_are_counted_without_the_work_that_does_not_steer():
    def function(count, values):
        def body(i, values):
            return lax.cond(i % 3 == 0, jnp.sin, jnp.cos, values)

        return lax.fori_loop(0, count, body, values)

    inputs = np.int64(7), np.ones(5)
    replay = trips.Replay(jax.make_jaxpr(function)(*inputs))
    np.testing.assert_allclose(jax.jit(replay.labelled)(*inputs)[0], function(*inputs))
    counters = jax.jit(replay.counters)
    assert [count for count in counters(*inputs).tolist() if count] == [7, 4, 3]
    assert "sine" not in counters.lower(*inputs).as_text()
