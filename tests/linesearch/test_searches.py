"""Each line search ends, and the step that it accepts meets its conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn import linesearch
from jqn.linesearch._interpolation import cubic
from jqn.linesearch._protocol import Sample
from tests.helpers import START, assert_close, core_methods, rosenbrock

C1, C2 = 1e-3, 0.1
WOLFE = {
    "cubic": linesearch.more_thuente(c1=C1, c2=C2),
    "quadratic": linesearch.more_thuente(c1=C1, c2=C2, interpolation="quadratic"),
    "weak": linesearch.more_thuente(c1=C1, c2=C2, strong=False),
    "lewis_overton": linesearch.lewis_overton(c1=C1, c2=C2),
    "hager_zhang": linesearch.hager_zhang(c1=C1, c2=C2),
}
SEARCHES = WOLFE | {
    "armijo": linesearch.armijo(c1=C1),
    "halving": linesearch.armijo(c1=C1, shrink=0.5),
}
LINES = [
    lambda t: -t / (t**2 + 2),
    lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
    lambda t: jnp.exp(10 * t) - 30 * t,
    lambda t: -3 * t - jnp.log(2 - t),
    lambda t: (t - 5) ** 2 + jnp.sin(9 * t) / 2,
    lambda t: jnp.sqrt(1e-4 + (t - 1) ** 2),
]


@pytest.mark.parametrize("name", SEARCHES)
def test_the_accepted_step_meets_its_conditions(name):
    def check(which, first):
        def phi(t):
            return jax.lax.switch(which, LINES, t)

        found = linesearch.run(SEARCHES[name], phi, first)
        return found, jax.value_and_grad(phi)(0.0), jax.value_and_grad(phi)(found.step)

    firsts = 10 ** np.random.default_rng(0).uniform(-4, 3, 40)
    over_firsts = jax.jit(jax.vmap(check, (None, 0)))
    for which in range(len(LINES)):
        found, (value0, slope0), (value, slope) = over_firsts(which, firsts)
        assert found.success.all()
        assert_close((found.value, found.slope), (value, slope), 1e-12, 1e-12)
        decreases = value <= value0 + C1 * found.step * slope0
        if name == "hager_zhang":
            decreases |= (slope <= (2 * C1 - 1) * slope0) & (value <= value0 + 1e-6 * abs(value0))
        assert decreases.all()
        if name in WOLFE:
            assert (slope >= C2 * slope0).all()
        if name in ("cubic", "quadratic"):
            assert (slope <= -C2 * slope0).all()


def test_interpolation_is_exact_on_polynomials():
    for phi, minimiser in [
        (lambda t: (t - 0.2) ** 2, 0.2),
        (lambda t: t**6 - 6 * 0.1**5 * t, 0.1),
    ]:
        found = linesearch.run(WOLFE["cubic"], phi)
        assert found.n_evals == 3
        assert_close(found.step, minimiser, 1e-9)
    ends = (Sample(*jnp.array([t, t**3 - 0.27 * t, 3 * t**2 - 0.27])) for t in (0.0, 2.0))
    assert_close(2 * cubic(*ends), 0.3, 1e-12)


def test_lewis_overton_doubles_then_bisects_to_a_kink():
    found = linesearch.run(WOLFE["lewis_overton"], lambda t: jnp.maximum(-t, 9 * t - 26))
    assert (found.step, found.n_evals) == (2.75, 7)  # after 0, 1, 2, 4, 3 and 2.5


def test_hager_zhang_needs_no_values():
    found = linesearch.run(WOLFE["hager_zhang"], lambda t: 1 + 1e-20 * (t - 0.3) ** 2)
    assert found.success
    assert_close(found.step, 0.3, 1e-9)


def test_a_fixed_step_shortens_only_where_f_is_not_finite():
    assert linesearch.run(linesearch.fixed(8.0), lambda t: (t - 1) ** 2).step == 8
    assert linesearch.run(linesearch.fixed(8.0), LINES[3]).step == 1


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_ends_when_phi_rises_is_undefined_or_never_turns(name):
    search = SEARCHES[name]
    uphill = linesearch.run(search, lambda t: t)
    assert (uphill.success, uphill.step, uphill.n_evals) == (False, 0, 1)
    undefined = linesearch.run(search, lambda t: jnp.where(t > 0, jnp.nan, -t))
    assert (undefined.success, undefined.step) == (False, 0)
    assert undefined.n_evals <= 61
    limited = linesearch.run(search, lambda t: -t, 9.0, max_step=7.0)
    assert (limited.success, limited.step) == (True, 7)


@pytest.mark.sampled("method")
@pytest.mark.parametrize("name", ["quadratic", "weak", "lewis_overton", "hager_zhang", "armijo"])
@core_methods
def test_each_search_drives_a_method(method, name):
    result = method.run(rosenbrock, START, line_search=SEARCHES[name])
    assert result.success
    assert_close(result.x, np.ones(2), 1e-7)


class Thirds:
    def start(self, value, slope, step, max_step):
        return linesearch.Proposal(step, value)

    def advance(self, state, step, value, slope):
        return linesearch.Proposal(step / 3, state, accept=value < state)


class NeverEnds(Thirds):
    def advance(self, state, step, value, slope):
        return linesearch.Proposal(step * 0.999, state)


def test_a_search_of_the_users_own_works_alone_and_in_a_solve():
    assert linesearch.run(Thirds(), lambda t: (t - 0.1) ** 2).step == pytest.approx(1 / 9)
    result = jax.vmap(lambda x: jqn.bfgs.run(rosenbrock, x, line_search=Thirds()))(-np.eye(2))
    assert_close(result.x, np.ones((2, 2)), 1e-7)
    assert jqn.bfgs.run(rosenbrock, START, line_search=NeverEnds(), max_iter=2).n_evals <= 1000


def test_a_diverging_fixed_step_returns_the_best_point():
    search = linesearch.fixed(3.0)
    result = jqn.bfgs.run(lambda x: x @ x, START, line_search=search, max_iter=4)
    assert result.status == jqn.Status.MAX_ITER
    assert_close((result.x, result.fun), (START, START @ START), 1e-15)
    assert result.state.fun > result.fun
