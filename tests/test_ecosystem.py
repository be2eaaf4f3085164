"""jqn works with the models, checkpoints and ODE solvers of other JAX libraries."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from tests.helpers import START, assert_close, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")


def test_equinox_and_flax_models_are_parameters():
    equinox, nnx = pytest.importorskip("equinox"), pytest.importorskip("flax.nnx")
    t = np.linspace(-1, 1, 9)[:, None]

    def loss(model):
        return jnp.mean((jax.vmap(model)(t) - (2 * t + 1)) ** 2)

    for model in (
        equinox.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0)),
        nnx.Linear(1, 1, rngs=nnx.Rngs(0)),
    ):
        trained = jqn.lbfgs.run(loss, model, max_iter=200).x
        assert type(trained) is type(model)
        assert loss(trained) < 1e-4


def test_orbax_resumes_a_solve(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    solver = jqn.lbfgs.solver(rosenbrock)
    first = solver.init(START)
    state, x = solver.step(*solver.step(first, START))
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", first)
    chex.assert_trees_all_equal(solver.step(restored, restored.x), solver.step(state, x))


@pytest.mark.thorough
@pytest.mark.parametrize(("x64", "unit", "tolerance"), [(False, 1.0, 0.03), (True, 1e-5, 1e-5)])
def test_a_fit_of_a_diffrax_ode_is_differentiated(x64, unit, tolerance):
    """Data that runs `k` times as fast is fitted by rates `k` times as large."""
    diffrax = pytest.importorskip("diffrax")
    rates, times = unit * np.array([1.1, 0.4, 0.4, 0.1]), np.linspace(0, 10 / unit, 12)

    def field(_, y, p):
        return y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

    def populations(p):
        term, saved = diffrax.ODETerm(field), diffrax.SaveAt(ts=times)
        call = term, diffrax.Tsit5(), 0, times[-1], 0.125 / unit, jnp.array([10.0, 5.0]), p
        return diffrax.diffeqsolve(*call, saveat=saved, max_steps=96).ys

    def fitted(k):
        data = populations(k * rates)
        return jqn.bfgs.run(lambda p: jnp.sum((populations(p) - data) ** 2), 1.03 * rates).x.sum()

    with jax.enable_x64(x64):
        assert_close(jax.jit(jax.grad(fitted))(1.0), rates.sum(), 0, tolerance)


def test_only_the_params_of_a_flax_model_move():
    nnx = pytest.importorskip("flax.nnx")
    t, rngs = np.linspace(-1, 1, 9)[:, None], nnx.Rngs(0)
    layers = nnx.Linear(1, 1, rngs=rngs), nnx.BatchNorm(1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    model = nnx.Sequential(*layers)
    model.eval()

    def loss(model):
        return jnp.mean((model(t) - (2 * t + 1)) ** 2)

    def rest(model):
        return nnx.state(model, nnx.BatchStat, nnx.RngCount)

    solver, asking = jqn.lbfgs.solver(loss), jqn.lbfgs.solver(None)
    for trained in (
        jqn.lbfgs.run(loss, model).x,
        jax.jit(lambda model: jqn.lbfgs.run(loss, model).x)(model),
    ):
        assert loss(trained) < 1e-10
        chex.assert_trees_all_equal(rest(trained), rest(model))
    chex.assert_trees_all_equal(rest(asking.ask(asking.start(model))), rest(model))
    state = solver.init(model)
    model.layers[1].mean[...] += 3
    state, stepped = solver.step(state, jax.tree.map(lambda v: v, jqn.lbfgs.run(loss, model).x))
    assert_close(state.fun, loss(stepped), 1e-10)
