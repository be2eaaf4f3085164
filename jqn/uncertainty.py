"""Error bars and profile intervals at a fitted point. They work under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any, Literal

from jqn._base import checks
from jqn._methods.least_squares.problem_type import LOSSES
from jqn._objective.function import ScalarFunction, VectorFunction
from jqn._objective.tracing import Role
from jqn._profiles.extremes import End
from jqn._profiles.intervals import Interval
from jqn._profiles.profile import Profile, profile_of
from jqn._uncertainty.error_bars import error_bars
from jqn._uncertainty.fit import check_dense, checked_fit, traced_at, traced_fit
from jqn._uncertainty.large.error_bars import as_large, large_error_bars
from jqn._uncertainty.record import Uncertainty
from jqn._uncertainty.sandwich import Sandwich
from jqn._xla.numpy_copies import fresh_copies

__all__ = [
    "End",
    "Interval",
    "Profile",
    "Uncertainty",
    "from_likelihood",
    "from_residuals",
    "profile_likelihood",
    "profile_residuals",
]

_RESIDUALS = Role("residuals", VectorFunction)


def _likelihood(autodiff: Any) -> Role:
    forward = checks.choice("autodiff", autodiff, ("reverse", "forward")) == "forward"
    return Role("f", ScalarFunction, forward_only=forward)


def from_likelihood(
    f: Callable[..., Any],
    x: Any,
    args: tuple = (),
    bounds: Any = None,
    *,
    fixed: Any = None,
    autodiff: Literal["reverse", "forward"] = "reverse",
) -> Uncertainty:
    """The inverse of the Hessian of `f`, which must be minus the log-likelihood.

    `f` must be a sum over the data, not a mean. For a chi-square, pass half of it.

    Args:
        f: Returns minus the log-likelihood, up to a constant.
        x: Its minimiser: any pytree of real floating arrays.
        args: Further arguments of `f`.
        bounds: Those of the fit. A parameter that is fixed or on a bound is taken as known.
        fixed: As in `jqn.Options`.
        autodiff: As in `jqn.Options`.

    >>> f = lambda p: jnp.sum((jnp.array([1.0, 2.0, 4.0, 5.0]) - p["mean"]) ** 2) / 2
    >>> jqn.uncertainty.from_likelihood(f, {"mean": 3.0})
    name  value  error
    mean      3    0.5
    """
    with fresh_copies():
        return error_bars(*checked_fit(f, x, args, bounds, fixed, _likelihood(autodiff)))


def from_residuals(
    residuals: Callable[..., Any],
    x: Any,
    args: tuple = (),
    bounds: Any = None,
    absolute_sigma: bool = False,
    *,
    fixed: Any = None,
    sandwich: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
    of: Callable[[Any], Any] | None = None,
) -> Uncertainty:
    """The inverse of `JᵀJ`, times the variance of the residuals unless `absolute_sigma` holds.

    A residual that is zero, with a zero derivative in every parameter, is not counted as data. So
    gaps and padding that are masked to zero do not count in `dof`, the degrees of freedom.

    Args:
        residuals: Returns any pytree of arrays, as for `jqn.least_squares`.
        x: The least-squares solution: any pytree of real floating arrays.
        args: Further arguments of `residuals`.
        bounds: Those of the fit. A parameter that is fixed or on a bound is taken as known.
        absolute_sigma: The residuals have been divided by their true errors. If not, their
            variance is estimated from the fit, which needs more data than free parameters.
        fixed: As in `jqn.Options`.
        sandwich: Give the covariance that holds even if the residuals' variances differ, with the
            factor `m/(m − n)` for `m` data and `n` parameters. It ignores `absolute_sigma`.
        loss: That of the fit. With a robust loss, the covariance is always the sandwich.
        f_scale: That of the fit.
        of: Give the errors of `of(x)`, which may be any real pytree. A large fit needs this, and
            then forms no matrix of all its parameters.

    >>> y = jnp.array([1.0, 2.0, 4.0, 5.0])
    >>> round(float(jqn.uncertainty.from_residuals(lambda mean: y - mean, 3.0).stderr), 3)
    0.913
    """
    checks.choice("loss", loss, tuple(LOSSES))
    f_scale = checks.number("f_scale", f_scale, strict=True)
    with fresh_copies():
        function, solution = traced_fit(residuals, x, args, bounds, fixed, _RESIDUALS)
        outputs, is_robust = function.traced.output_shapes()[0], sandwich or loss != "linear"
        robust = Sandwich.of(outputs, loss, f_scale) if is_robust else None
        if of is not None:
            quantities = traced_at(of, x, (), Role("of", VectorFunction))
            if (large := as_large(function, solution)) is not None:
                return large_error_bars(large, quantities, solution, bool(absolute_sigma), robust)
        check_dense(function, solution)
        found = error_bars(function, solution, bool(absolute_sigma), sandwich=robust)
        return found if of is None else found.propagate(of)


def profile_likelihood(
    f: Callable[..., Any],
    x: Any,
    args: tuple = (),
    bounds: Any = None,
    *,
    fixed: Any = None,
    autodiff: Literal["reverse", "forward"] = "reverse",
) -> Profile:
    """The profiles of `f`, which is minus the log-likelihood, around its minimiser `x`.

    The arguments are those of `from_likelihood`. A parameter on a bound is free to leave it here.
    """
    with fresh_copies():
        fit = checked_fit(f, x, args, bounds, fixed, _likelihood(autodiff))
        return profile_of(*fit, estimates_variance=False)


def profile_residuals(
    residuals: Callable[..., Any],
    x: Any,
    args: tuple = (),
    bounds: Any = None,
    absolute_sigma: bool = False,
    *,
    fixed: Any = None,
) -> Profile:
    """The profiles of half the sum of squares, divided by the variance of the residuals.

    The arguments are those of `from_residuals`. Unless `absolute_sigma` holds, the variance is
    estimated from the fit, and intervals end where the F test rejects.
    """
    with fresh_copies():
        fit = checked_fit(residuals, x, args, bounds, fixed, _RESIDUALS)
        return profile_of(*fit, estimates_variance=not absolute_sigma)
