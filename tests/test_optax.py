"""`jqn.optax` works in the training loops of optax and Flax."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jqn
from tests.helpers import START, assert_close, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")


def optax_loop(optimizer, f, params, steps, **extra):
    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(f)(params, state=state, **extra)
        grad = optax.tree.conj(grad)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=f, **extra
        )
        return (optax.apply_updates(params, updates), state), params

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)


@pytest.mark.sampled("name")
@pytest.mark.parametrize("name", ["bfgs", "lbfgs"])
def test_an_optax_loop_follows_run(name):
    (x, state), path = optax_loop(getattr(jqn.optax, name)(), rosenbrock, START, 80, a=2.0)
    trace = getattr(jqn, name).run(rosenbrock, START, (2.0,), trace="full").trace
    assert_close(path[:10], trace.x[:10], 1e-8)
    assert_close(x, np.array([2.0, 4.0]), 1e-7)
    assert optax.tree.get(state, "count") == 80


def test_complex_parameters_follow_the_convention_of_optax():
    def f(z):
        return jnp.sum(jnp.abs(z - 1j) ** 2 + (z * z).real / 2)

    ours, theirs = (
        optax_loop(o, f, np.ones(2, complex), 9)[0][0] for o in (jqn.optax.lbfgs(), optax.lbfgs())
    )
    assert_close(ours, theirs, 1e-7)


def test_earlier_links_of_a_chain_take_effect():
    chain = optax.chain(optax.add_decayed_weights(2.0), jqn.optax.lbfgs(memory_size=3))
    (x, _), _ = optax_loop(chain, lambda x: 2 * jnp.sum((x - 3) ** 2), START, 40)
    assert_close(x, np.full(2, 2.0), 1e-7)


@pytest.mark.parametrize(
    "link", [optax.clip_by_global_norm(1.0), optax.clip(0.1)], ids=["norm", "entries"]
)
def test_a_link_that_clips_the_gradient_does_not_prevent_convergence(link):
    def f(x):
        return np.array([1.0, 10, 100]) @ (x - 3) ** 2

    assert f(optax_loop(optax.chain(link, jqn.optax.lbfgs()), f, np.zeros(3), 100)[0][0]) < 1e-6


def test_the_arguments_of_optax_apply_and_can_be_injected():
    def half_square(x):
        return x @ x / 2

    injected = optax.inject_hyperparams(jqn.optax.lbfgs)(
        lambda count: 0.25, memory_size=3, gtol=1e-9
    )
    (x, _), path = optax_loop(injected, half_square, np.array([3.0, 4]), 90)
    assert_close(path[2], 0.75 * path[1], 1e-12)
    assert_close(x, np.zeros(2), 1e-8)
    plain = jqn.optax.lbfgs(0.1, 3, scale_init_precond=False, linesearch=None)
    assert_close(plain.update(START, plain.init(START), START)[0], -0.1 * START, 1e-15)


@pytest.mark.parametrize("name", ["lbfgs", "bfgs"])
@pytest.mark.sampled("name")
def test_flaxs_optimizer_takes_the_transformation(name):
    nnx = pytest.importorskip("flax.nnx")
    t, model = np.linspace(-1, 1, 9)[:, None], nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, getattr(jqn.optax, name)(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(t) - (2 * t + 1)) ** 2)

    def step(model, optimizer):
        graph, (value, grad) = nnx.graphdef(model), nnx.value_and_grad(loss)(model)
        extra = {"value": value, "grad": grad, "value_fn": lambda s: loss(nnx.merge(graph, s))}
        optimizer.update(model, grad, **extra)

    step(model, optimizer)
    step = nnx.jit(step)
    for _ in range(8):
        step(model, optimizer)
    assert loss(model) < 1e-10


def test_a_schedule_may_start_at_zero_and_flax_serialises_the_state():
    serialization = pytest.importorskip("flax.serialization")
    optimizer = jqn.optax.lbfgs(optax.linear_schedule(0.0, 1.0, 3))
    (x, state), path = optax_loop(optimizer, rosenbrock, START, 80)
    assert_close((path[1], x), (START, np.ones(2)), 1e-7)
    restored = serialization.from_bytes(optimizer.init(START), serialization.to_bytes(state))
    chex.assert_trees_all_equal(restored, state)
