"""Input past a limit is refused before anything of its size is allocated."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jqn
from jqn.scipy import curve_fit, least_squares, minimize
from tests.helpers import START, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")
WIDE = np.zeros(20_000)


def tell_a_large_jacobian():
    solver = jqn.least_squares.solver(None, jacobian_limit=100)
    solver.tell(solver.start(START), np.zeros(10**6), np.broadcast_to(0.0, (10**6, 2)))


def many_constraints():
    constraints = scipy.optimize.LinearConstraint(scipy.sparse.csr_array((10**5, 1000)), 0, 1)
    minimize(np.sum, np.zeros(1000), constraints=constraints)


REFUSED = [
    (lambda: least_squares(lambda p: p - 1, WIDE), "`jqn.scipy.minimize`"),
    (lambda: least_squares(np.cos, WIDE), "`jqn.scipy.minimize`"),
    (
        lambda: curve_fit(lambda t, *p: t * p[0], np.ones(10**5), np.ones(10**5), WIDE[:2000]),
        "L-BF",
    ),
    (lambda: jax.jit(lambda x: least_squares(lambda p: p - 1, x))(WIDE), "`jqn.scipy.minimize`"),
    (lambda: minimize(lambda x: float(x @ x), WIDE), 'Use method="L-BFGS-B"'),
    (many_constraints, "`jqn.sqp.run`"),
    (tell_a_large_jacobian, "`jacobian_limit=None`"),
    (lambda: jqn.lbfgs.run(rosenbrock, START, history=10**6), "`history`=1,000,000.* GB"),
    (lambda: jqn.lbfgsb.solver(None, history=10**6).start(START), "`history`.* GB"),
    (lambda: jqn.owlqn.solver(rosenbrock, history=10**6).init(START), "`history`.* GB"),
    (lambda: jqn.nonsmooth.run(rosenbrock, START, history=10**6), "`history`.* GB"),
    (lambda: jqn.optax.lbfgs(memory_size=10**6).init(START), "`history`.* GB"),
    (lambda: minimize(rosenbrock, START, method="L-BFGS-B", maxcor=10**6), "`history`.* GB"),
    (lambda: jqn.lbfgs.run(rosenbrock, WIDE, trace="full", max_iter=10**9), "Lower `max_iter`"),
]


def peak_bytes_of_refusal(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("call", "message"), REFUSED)
def test_a_refusal_precedes_allocation_and_its_advice_suits_the_caller(call, message):
    assert peak_bytes_of_refusal(call, message) < 1e8


def test_a_bad_file_is_refused_before_its_large_arrays_are_read(tmp_path):
    state, path = jqn.bfgs.solver(rosenbrock).init(START), tmp_path / "state.npz"
    jqn.save(path, state)
    with np.load(path) as file:
        arrays = dict(file)
    large = np.zeros(10**7, np.int32)
    for name, array, message in [
        ("curvature/matrix", large, "does not fit"),
        ("something else", large, "does not fit"),
        ("status", large, "far too large"),
        ("parameters", np.array("x", "U10000000"), "far too large"),
        ("format", np.int32(-1), "format -1"),
        ("status", np.int32(77), "status 77"),
        ("n_iter", np.int32(-3), "count -3"),
    ]:
        np.savez_compressed(path, **arrays | {name: array})
        assert peak_bytes_of_refusal(lambda: jqn.load(path, state), message) < 4e6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jqn.least_squares.run(lambda p: jnp.tile(p, 10), WIDE, sparsity="dense"),
            "200,000 residuals and 20,000 parameters need a matrix of 4,000,000,000 entries",
        ),
        (lambda: least_squares(lambda p: np.tile(p, 10), WIDE), "200,000 residuals"),
        (lambda: jqn.least_squares.solver(None).start(WIDE), "^20,000 parameters need"),
        (
            lambda: jqn.sqp.run(jnp.sum, WIDE[:2100], eq=lambda x: x[:1402]),
            "2,100 variables with 1,402 constraints .* Lift it",
        ),
        (lambda: jqn.sqp.solver(None, eq=1402).start(WIDE[:2100]), "with 1,402 constraints"),
        (lambda: jqn.sqp.run(jnp.sum, WIDE), "with 0 constraints .* use `jqn.lbfgsb`"),
    ],
)
def test_a_refusal_gives_the_true_counts(call, message):
    assert peak_bytes_of_refusal(call, message) < 1e8
