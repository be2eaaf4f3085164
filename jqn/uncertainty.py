"""Error bars at a fitted point, from exact derivatives. They work under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any, Literal

from jqn._base import checks
from jqn._objective.function import ScalarFunction, VectorFunction
from jqn._objective.tracing import Role
from jqn._uncertainty.error_bars import Uncertainty, error_bars

__all__ = ["Uncertainty", "from_likelihood", "from_residuals"]


def from_likelihood(
    f: Callable[..., Any],
    x: Any,
    args: tuple = (),
    bounds: tuple[Any, Any] | None = None,
    *,
    autodiff: Literal["reverse", "forward"] = "reverse",
) -> Uncertainty:
    """The inverse of the Hessian of `f`, which must be minus the log-likelihood.

    `f` must be a sum over the data, not a mean. For a chi-square, pass half of it.

    Args:
        f: Returns minus the log-likelihood, up to a constant.
        x: Its minimiser: any pytree of real floating arrays.
        args: Further arguments of `f`.
        bounds: Those of the fit. A parameter that is fixed or on a bound is taken as known.
        autodiff: As in `jqn.Options`.

    >>> f = lambda p: jnp.sum((jnp.array([1.0, 2.0, 4.0, 5.0]) - p["mean"]) ** 2) / 2
    >>> jqn.uncertainty.from_likelihood(f, {"mean": 3.0})
    name  value  error
    mean      3    0.5
    """
    forward = checks.choice("autodiff", autodiff, ("reverse", "forward")) == "forward"
    return error_bars(f, x, args, bounds, Role("f", ScalarFunction, forward_only=forward))


def from_residuals(
    residuals: Callable[..., Any],
    x: Any,
    args: tuple = (),
    bounds: tuple[Any, Any] | None = None,
    absolute_sigma: bool = False,
) -> Uncertainty:
    """The inverse of `JᵀJ`, times the variance of the residuals unless `absolute_sigma` holds.

    A residual that is zero, with a zero derivative in every parameter, is not counted as data. So
    gaps and padding that are masked to zero do not count in `dof`, the degrees of freedom.

    Args:
        residuals: Returns any pytree of arrays, as for `jqn.least_squares` with the linear loss.
        x: The least-squares solution: any pytree of real floating arrays.
        args: Further arguments of `residuals`.
        bounds: Those of the fit. A parameter that is fixed or on a bound is taken as known.
        absolute_sigma: The residuals have been divided by their true errors. If not, their
            variance is estimated from the fit, which needs more data than free parameters.

    >>> y = jnp.array([1.0, 2.0, 4.0, 5.0])
    >>> round(float(jqn.uncertainty.from_residuals(lambda mean: y - mean, 3.0).stderr), 3)
    0.913
    """
    return error_bars(
        residuals, x, args, bounds, Role("residuals", VectorFunction), bool(absolute_sigma)
    )
