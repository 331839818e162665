"""JAX's persistent cache spares a second process the compilation."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys
import jax, jax.numpy as jnp, numpy as np

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))

import trjax

shift = float(sys.argv[2])
solves = [
    jax.jit(lambda c: trjax.minimize(lambda x: jnp.sum(jnp.cosh(x - c)), np.zeros(3)))(shift),
    jax.jit(lambda c: trjax.least_squares(lambda x: jnp.sinh(x - c), 0.0, bounds=(0, 9)))(shift),
]
assert all(sol.status.item() == 0 and np.allclose(np.asarray(sol.x), shift) for sol in solves)
print(*(sum(name.endswith(kind) for name in events) for kind in ("cache_hits", "cache_misses")))
"""


@pytest.mark.quick
def test_a_second_process_compiles_nothing(tmp_path):
    def hits_and_misses(shift):
        command = [sys.executable, "-c", SCRIPT, str(tmp_path), str(shift)]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return tuple(map(int, done.stdout.split()))

    hits, misses = hits_and_misses(1)
    assert hits == 0 and misses >= 2
    assert hits_and_misses(2) == (misses, 0)
