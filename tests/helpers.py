import contextlib
import functools
import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn

NAMES = "bfgs lbfgs dfp broyden ssbroyden sr1 newton nonsmooth lbfgsb owlqn".split()
START = np.array([-1.2, 1.0])


def over(*names):
    """Parametrize `method` with the modules of these names."""
    return pytest.mark.parametrize("method", [getattr(jqn, name) for name in names], ids=names)


core_methods = over("bfgs", "lbfgs")


def rosenbrock(x, a=1.0):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)


def quadratic(x, matrix, b):
    return x @ matrix @ x / 2 - b @ x


def random_quadratic(seed, n, condition=30.0):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (basis * np.geomspace(1, condition, n)) @ basis.T, rng.normal(size=n)


def convex_quartic(x, matrix, b):
    """A quadratic plus fourth powers, which is strictly convex but not solved in n steps."""
    return quadratic(x, matrix, b) + jnp.sum(x**4) / 4


def lane(tree, index):
    """Select one problem from the results of a batch."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def assert_close(actual, desired, tolerance, relative=0.0):
    check = functools.partial(np.testing.assert_allclose, atol=tolerance, rtol=relative)
    jax.tree.map(check, actual, desired)


def central_difference(function, at, step=1e-5):
    at = np.asarray(at, float)
    shifts = step * np.eye(at.size).reshape(at.size, *at.shape)
    columns = [(function(at + h) - function(at - h)) / (2 * step) for h in shifts]
    return np.stack(columns, axis=-1).reshape(np.shape(columns[0]) + at.shape)


class Recorder:
    """A wrapper of `f` that records on the host each point at which it is evaluated."""

    def __init__(self, f):
        self.f, self.points = f, []

    def __call__(self, x, *args):
        jax.debug.callback(lambda x: self.points.append(np.array(x)), x)
        return self.f(x, *args)

    def seen(self):
        jax.effects_barrier()
        return np.array(self.points)


@contextlib.contextmanager
def count_compiles():
    """Yield a list to which an entry is added for each program that XLA compiles."""
    compiles = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiles.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        jax.jit(lambda: 0)()
        assert compiles.pop() is not None  # Check that the listener is called.
        yield compiles
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def start_program(program, *arguments):
    """Start a script of `tests/programs` in a process of its own."""
    command = [sys.executable, Path(__file__).parent / "programs" / program, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def reports(*processes):
    """Wait for the processes, and return the JSON that each printed on its last line."""
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]
