"""What is special to the CPU is chosen by the platform that a program is lowered for."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqn
from jqn._xla import compiling, kernel, platforms
from tests.helpers import START, assert_close, rosenbrock


def solve(a, **options):
    def f(x):
        shifted = lax.platform_dependent(x, cpu=lambda x: x, default=lambda x: x + 0 * jnp.tan(x))
        return rosenbrock(shifted[np.array([0, 1])], a)

    return jqn.bfgs.run(f, START, **options).x[0]


@pytest.mark.core
def test_a_batch_is_exported_with_the_choices_of_its_platform():
    batch, centres = jax.jit(jax.vmap(solve)), np.linspace(0.5, 1.5, 777)
    text = jax.export.export(batch, platforms=["cuda"])(centres).mlir_module()
    assert "stablehlo.tan" in text and "xla_cpu_small_call" not in text
    assert "tensor<777x2x2xf64>" in text and "tensor<16x2x2xf64>" not in text  # all lanes at once
    text = jax.export.export(batch, platforms=["cpu"])(centres).mlir_module()
    assert "stablehlo.tan" not in text and ("xla_cpu_small_call" in text) == kernel.is_available()


def test_the_version_for_other_platforms_solves_without_a_kernel(monkeypatch):
    monkeypatch.setattr(platforms, "_for_cpu", NeverTheCpu())
    centres = np.linspace(0.5, 1.5, 40)
    lowered = jax.jit(jax.vmap(solve)).lower(centres)
    assert "xla_cpu_small_call" not in lowered.as_text()
    assert_close(lowered.compile()(centres), centres, 1e-8)


class NeverTheCpu:
    def get(self):
        return False

    set = reset = staticmethod(lambda _: None)


def test_a_cpu_that_is_not_the_default_platform_still_gets_its_version(monkeypatch):
    monkeypatch.setattr(platforms, "cpu_is_default", lambda: False)
    received, centres = [], np.linspace(0.5, 1.5, 3)
    lowered = jax.jit(jax.vmap(solve)).lower(centres)
    assert_close(lowered.compile()(centres), centres, 1e-8)
    assert ("xla_cpu_small_call" in lowered.as_text()) == kernel.is_available()
    assert_close(jax.jit(lambda a: solve(a, callback=received.append))(2.0), 2, 1e-8)
    jax.effects_barrier()
    assert_close(received[-1].x[0], 2, 1e-8)


def test_a_batch_of_symbolic_size_and_a_scipy_result_are_exported():
    def fit(a):
        return jqn.scipy.minimize(rosenbrock, START, args=(a,))

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("problems"), float)
    exported = jax.export.deserialize(jax.export.export(jax.jit(jax.vmap(fit)))(shape).serialize())
    found = exported.call(centres := np.linspace(0.5, 1.5, 5))
    assert found.success.all() and found.evaluated_by == "jax"
    assert_close(found.x[:, 0], centres, 1e-8)


@pytest.mark.core
def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    efforts = compiling._UNOPTIMISED
    monkeypatch.setitem(efforts, "xla_option_of_another_release", True)
    assert compiling.eagerly(lambda x: x + 1, None, 0)(1) == 2
    assert len(compiling._accepted(efforts)) == len(efforts) - 1


def test_a_sharded_batch_is_solved_under_the_older_partitioner():
    if not hasattr(jax.config, "jax_use_shardy_partitioner"):
        pytest.skip("This JAX has only one partitioner.")
    program = """
import jax, numpy as np, jqn
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_use_shardy_partitioner", False)
sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "d"), jax.P("d"))
centres = jax.device_put(np.arange(8.0), sharding)
x = jax.jit(jax.vmap(lambda c: jqn.bfgs.run(lambda x: (x - c) ** 2, 0.5).x))(centres)
print(np.abs(x - centres).max())"""
    assert float(subprocess.check_output([sys.executable, "-c", program])) < 1e-5
