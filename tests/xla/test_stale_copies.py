"""Nothing that one call does changes the next: a solve reads the user's arrays as they stand."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn.scipy import curve_fit, minimize
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("lenient")


class Notebook:
    """A user's session, in which the array `a` is edited in place between calls.

    Each solve returns its answer, which should be `a`, and whether it must be accurate to float64.
    """

    def __init__(self, rng):
        self.rng, self.a, self.alive = rng, np.ones(2), []

    def edit(self):
        self.a[:] = self.rng.uniform(1, 9, 2)

    def own_jit(self):
        self.alive.append(jax.jit(lambda x: x * self.a))
        with contextlib.suppress(ValueError):  # JAX itself fails on a copy of the other dtype.
            self.alive[-1](jnp.ones(2))

    def own_jaxpr(self):
        self.alive.append(jax.make_jaxpr(lambda: jnp.exp(self.a))())

    def failed_trace(self):
        try:
            jqn.bfgs.run(lambda x: np.exp(x - self.a).sum(), np.zeros(2))
        except TypeError as error:
            self.alive.append(error)

    def closure(self):
        return jqn.bfgs.run(lambda x: ((x - self.a) ** 2).sum(), np.zeros(2)).x, False

    def argument(self):
        return jqn.bfgs.run(lambda x, a: ((x - a) ** 2).sum(), np.zeros(2), (self.a,)).x, False

    def start(self):
        return jqn.bfgs.run(lambda x: ((x - np.zeros(2)) ** 2).sum(), self.a, max_iter=0).x, False

    def error_bars(self):
        found = jqn.uncertainty.from_likelihood(
            lambda x: ((x / self.a) ** 2).sum() / 2, np.zeros(2)
        )
        return found.stderr, False

    def scipy_compiled(self):
        return minimize(lambda x: ((x - self.a) ** 2).sum(), [0, 0]).x, True

    def scipy_on_the_host(self):
        def f(x):
            return float(jnp.sum(jnp.subtract(x, self.a) ** 2))

        # Forward differences would err by as much as a float32 copy.
        return minimize(f, [0, 0], jac="3-point").x, True


def test_no_sequence_of_calls_and_edits_leaves_a_stale_copy():
    rng = np.random.default_rng(0)
    book = Notebook(rng)
    others = [book.edit, book.edit, book.own_jit, book.own_jaxpr, book.failed_trace]
    solves = [book.closure, book.argument, book.start, book.error_bars]
    solves += [book.scipy_compiled, book.scipy_on_the_host]
    for _ in range(80):
        for action in [*rng.choice(others, rng.integers(4)), rng.choice(solves)]:
            with jax.enable_x64(x64 := bool(rng.integers(2))):
                outcome = action()
        found, in_float64 = outcome
        assert_close(np.asarray(found, float), book.a, 1e-9 if x64 or in_float64 else 1e-5)


def test_scipy_calls_get_float64_data_even_after_jax_has_made_a_float32_copy():
    t = np.linspace(0, 1, 30)
    y = 1e6 + 2.123456789 * t
    with jax.enable_x64(False):
        curve_fit(lambda t, a, k: a * np.exp(-k * t), t, 3 / (1 + t) ** 2)
        found = curve_fit(lambda t, a, k: a / (1 + k * t) ** 2, t, 3 / (1 + t) ** 2, (2, 2))[0]
        assert_close(found, np.array([3.0, 1]), 1e-8)
        alive = jax.jit(lambda p: ((p * t - y) ** 2).sum())
        before = alive(1.0)
        assert_close(curve_fit(lambda t, a, b: a + b * t, t, y)[0][1], 2.123456789, 1e-8)
        found = minimize(lambda p: ((p[0] + p[1] * t - y) ** 2).sum(), [0, 0])
        assert_close(found.x[1], 2.123456789, 1e-7)
        assert (alive(1.0), jnp.asarray(t).dtype) == (before, np.float32)


@pytest.mark.core
@pytest.mark.parametrize("first", ["", "gc.freeze()"])
def test_jax_forgets_its_copies_even_on_a_frozen_heap(first):
    program = f"""
import gc, jax, numpy as np
{first}
from jqn._xla.numpy_copies import forget_copies
a = np.ones(2)
alive = jax.make_jaxpr(lambda x: x * a)(1.0)
a[:] = 5
forget_copies()
print(jax.numpy.asarray(a).tolist())"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[5.0, 5.0]\n"
