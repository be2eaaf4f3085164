"""What `docs/architecture.md` says: imports point down, and a new method needs no new loop."""

import ast
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn._base.numerics import diagonal_matrix, divide, dot, outer, root, where
from jqn._base.tree import pytree
from jqn._interface.run import solve
from jqn._methods.quasi_newton.approximation import Approximation
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._methods.trust_region import GOOD_FIT, TrustRegion, TrustRegionState, radius_used
from jqn._solve.algorithm import Algorithm
from jqn._xla.reductions import norm
from tests.helpers import assert_close

ROOT = Path(jqn.__file__).parent
ADAPTERS = ("optax", "plot", "scipy")
PACKAGES = [
    ["_base"],
    ["_xla"],
    ["_feasible", "linesearch"],
    ["_stopping", "_sparsity"],
    ["_objective"],
    ["_methods"],
    ["_solve"],
    ["_derivatives"],
    ["_storage"],
    ["_interface"],
    ["_uncertainty"],
    ["_profiles"],  # with the public methods, of which it uses `sqp`
]
LAYERS = {package: layer for layer, packages in enumerate(PACKAGES) for package in packages}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jqn":
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
            yield from ((name + ["__init__"])[1] for name in names if name[0] == "jqn")


def test_no_import_points_upward():
    paths, top = list(ROOT.rglob("*.py")), LAYERS["_profiles"]
    assert len(paths) > 50
    assert {path.name for path in ROOT.glob("_[a-z]*")} < set(LAYERS)
    for path in paths:
        package = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for other in imported_packages(path):
            if package not in ADAPTERS:
                assert other not in ADAPTERS or package == "__init__", (path, other)
                assert LAYERS.get(other, top) <= LAYERS.get(package, top), (path, other)


def test_the_top_level_holds_no_private_file():
    assert [path.name for path in ROOT.glob("_*.py")] == ["__init__.py"]


@pytree
class Scale:
    size: jax.Array
    is_unscaled: jax.Array

    def apply(self, v, preconditioner=None):
        return self.size * v


@pytree
class BarzilaiBorwein(Approximation):
    """A new update for the line-search iteration."""

    def init(self, x):
        return Scale(jnp.ones((), x.dtype), jnp.asarray(True))

    def update(self, model, pair, control):
        used = pair.has_curvature(None)
        size = where(used, divide(pair.sy, dot(pair.y, pair.y)), model.size)
        return Scale(size, model.is_unscaled & ~used)

    def restart(self, model, diagonal_root, is_unscaled):
        return Scale(jnp.min(diagonal_root**2), is_unscaled)


@pytree
class Matrix:
    hessian: jax.Array
    is_unscaled: jax.Array

    def apply(self, v, preconditioner=None):
        return jnp.linalg.solve(self.hessian, v)


@pytree
class Dogleg(TrustRegion):
    """A new step for the trust-region iteration: Powell's dogleg on a BFGS matrix."""

    def init(self, point, hessian, warm):
        model = Matrix(diagonal_matrix(jnp.ones_like(point.x)), jnp.asarray(True))
        return TrustRegionState(point, model, None, jnp.zeros((), point.x.dtype))

    def solve_subproblem(self, state, point):
        g, radius = point.grad, state.radius
        newton = -state.model.apply(g)
        cauchy = -divide(dot(g, g), dot(g, dot(state.model.hessian, g))) * g
        cauchy *= jnp.minimum(1, divide(radius, norm(cauchy), 1.0))
        onward = newton - cauchy
        along, slack = dot(cauchy, onward), radius**2 - dot(cauchy, cauchy)
        share = divide(slack, along + root(along**2 + dot(onward, onward) * slack))
        return where(norm(newton) <= radius, newton, cauchy + jnp.clip(share, 0, 1) * onward)

    def update_model(self, state, step, pair):
        used, bs = pair.has_curvature(None), dot(state.model.hessian, pair.s)
        sbs, length = dot(pair.s, bs), norm(pair.s)
        change = outer(pair.y, pair.y) / pair.sy - outer(bs, bs) / sbs
        model = Matrix(state.model.hessian + where(used, change, 0), jnp.asarray(False))
        is_good = step.change <= GOOD_FIT * (pair.linear_change + sbs / 2)
        radius = where(is_good, jnp.maximum(state.radius, 2 * length), state.radius)
        radius = where(pair.is_taken, radius, radius_used(state.radius, length) / 4)
        radius = where(pair.is_valid, radius, state.radius)
        return dataclasses.replace(state, model=model, radius=radius)

    def restarted(self, state, diagonal_root, is_unscaled):
        hessian = diagonal_matrix(divide(1.0, diagonal_root**2, 1.0))
        return dataclasses.replace(state, model=Matrix(hessian, is_unscaled))

    def refreshed(self, state, point, jump):
        return dataclasses.replace(state, radius=norm(state.model.apply(point.grad)))


NEW_METHODS = {
    "update": QuasiNewton(BarzilaiBorwein(None), jqn.linesearch.more_thuente(strong=False)),
    "step": Dogleg(),
}


def with_saddle(x):
    """A descent from zero ends on the saddle, which only the verification can leave."""
    return (x[0] - 1) ** 2 + (x[1] ** 2 - 4) ** 2


@pytest.mark.parametrize("driver", ["plain", "batch", "step"])
@pytest.mark.parametrize("kind", NEW_METHODS)
def test_a_new_method_gets_the_drivers_and_the_verification(kind, driver):
    def recipe(layout, hess_inv0):
        return Algorithm(NEW_METHODS[kind])

    solver, x = jqn.Solver(with_saddle, recipe, {}, recipe), np.zeros(2)
    if driver == "plain":
        result = solve(solver, x, ())
    elif driver == "batch":
        result = jax.vmap(lambda x: solve(solver, x, ()))(np.zeros((3, 2)))
    else:
        result = solver.init(x)
        while not result.done:
            result, x = solver.step(result, x)
    assert result.success.all()
    assert_close(abs(result.x), np.broadcast_to([1, 2], result.x.shape), 1e-8)
