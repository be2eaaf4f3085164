"""The JAX peers behind one call: `peer(f, x0, args, gtol, budget) -> (x, success, iterations)`.

Each stops on the largest entry of the gradient where it can be told to, as jqn does.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

Outcome = tuple[Any, Any, Any]


def largest(tree: Any) -> jax.Array:
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()


def ours(method: Any, count: str = "n_iter", **options: Any) -> Callable:
    """A method of jqn behind the same call, with the field `count` for its iterations."""

    def solve(f: Callable, x0: Any, args: tuple, gtol: float, budget: int, **own: Any) -> Outcome:
        result = method.run(f, x0, args, gtol=gtol, max_iter=budget, **options, **own)
        return result.x, result.success, getattr(result, count)

    return solve


def optax_lbfgs(
    f: Callable, x0: Any, args: tuple, gtol: float, budget: int, history: int = 10
) -> Outcome:
    def value_fn(x: Any) -> jax.Array:
        return f(x, *args)

    optimizer = optax.lbfgs(memory_size=history)
    value_and_grad = optax.value_and_grad_from_state(value_fn)

    def gradient_size(state: Any) -> jax.Array:
        return largest(optax.tree.get(state, "grad"))

    def step(carry: tuple) -> tuple:
        x, state, iterations = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        return optax.apply_updates(x, updates), state, iterations + 1

    def unfinished(carry: tuple) -> jax.Array:
        return (carry[2] == 0) | ((carry[2] < budget) & (gradient_size(carry[1]) > gtol))

    x, state, iterations = jax.lax.while_loop(unfinished, step, (x0, optimizer.init(x0), 0))
    return x, gradient_size(state) <= gtol, iterations


def optimistix_bfgs(
    f: Callable,
    x0: Any,
    args: tuple,
    gtol: float,
    budget: int,
    history: int | None = None,
    **options: Any,
) -> Outcome:
    import optimistix as optx

    base, own = (optx.BFGS, {}) if history is None else (optx.LBFGS, {"history_length": history})

    class StopsOnGradient(base):
        """Adds a gradient test. The peer's own test on the step stops too early or too late."""

        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            small = ~state.first_step & (largest(state.f_info.grad) <= gtol)
            return small | state.terminate, state.result

    tolerance = jnp.finfo(jax.tree.leaves(x0)[0].dtype).eps * (gtol > 0)
    solver = StopsOnGradient(rtol=float(tolerance), atol=float(tolerance), **own)
    solution = optx.minimise(
        lambda x, args: f(x, *args), solver, x0, args, max_steps=budget, throw=False, **options
    )
    success = solution.result == optx.RESULTS.successful
    return solution.value, success, solution.state.num_accepted_steps


def _jaxopt(name: str, f: Callable, gtol: float, budget: int, *call: Any, **own: Any) -> Outcome:
    import jaxopt

    x, state = getattr(jaxopt, name)(f, tol=gtol, maxiter=budget, **own).run(*call)
    return x, state.error <= gtol, state.iter_num


def jaxopt_bfgs(f: Callable, x0: Any, args: tuple, gtol: float, budget: int) -> Outcome:
    return _jaxopt("BFGS", f, gtol, budget, x0, *args)


def jaxopt_lbfgs(f: Callable, x0: Any, args: tuple, gtol: float, budget: int) -> Outcome:
    return _jaxopt("LBFGS", f, gtol, budget, x0, *args)


def jaxopt_lbfgsb(
    f: Callable, x0: Any, args: tuple, gtol: float, budget: int, bounds: tuple
) -> Outcome:
    return _jaxopt("LBFGSB", f, gtol, budget, x0, bounds, *args)


def jax_scipy_bfgs(f: Callable, x0: Any, args: tuple, gtol: float, budget: int) -> Outcome:
    from jax.scipy.optimize import minimize

    result = minimize(f, x0, args, method="BFGS", options={"gtol": gtol, "maxiter": budget})
    return result.x, result.success, result.nit
