"""What `docs/architecture.md` says: imports point down, and a method is a few parts."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from jqn._base.numerics import divide, dot, where
from jqn._base.tree import pytree
from jqn._methods.quasi_newton.iteration import QuasiNewton
from jqn._methods.quasi_newton.model import Model
from tests.helpers import assert_close

ROOT = Path(jqn.__file__).parent
ADAPTERS = ("optax", "plot", "scipy")
ROOMS = [
    ["_base"],
    ["_backend"],
    ["_tables"],
    ["_curvature", "_forms", "linesearch"],
    ["_regions"],
    ["_iteration"],
    ["_sqp", "_verdict"],
    ["_drivers"],
    ["_derivatives"],
    ["_sharding"],
    ["_options"],
    ["_reading"],
    ["_calls"],
    ["_batched", "_files"],
]
FLOORS = {room: floor for floor, rooms in enumerate(ROOMS) for room in rooms}


def imported_rooms(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jqn":
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
            yield from ((name + ["__init__"])[1] for name in names if name[0] == "jqn")


def test_no_import_points_upward():
    paths = list(ROOT.rglob("*.py"))
    assert len(paths) > 50
    for path in paths:
        room = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for other in imported_rooms(path):
            if room not in ADAPTERS:
                assert other not in ADAPTERS or room == "__init__", (path, other)
                assert FLOORS.get(other, len(ROOMS)) <= FLOORS.get(room, len(ROOMS)), (path, other)


def test_the_top_level_holds_no_private_file():
    assert [path.name for path in ROOT.glob("_*.py")] == ["__init__.py"]


@pytree
class Scale:
    size: jax.Array
    blank: jax.Array

    def apply(self, v, preconditioner=None):
        return self.size * v


@pytree
class BarzilaiBorwein(Model):
    def init(self, x):
        return Scale(jnp.ones((), x.dtype), jnp.asarray(True))

    def update(self, state, pair, flow):
        used = pair.has_curvature(None)
        size = where(used, divide(pair.sy, dot(pair.y, pair.y)), state.size)
        return Scale(size, state.blank & ~used)

    def restart(self, state, roots, blank):
        return Scale(jnp.min(roots**2), blank)


def test_a_new_model_gets_the_drivers_and_the_verdict():
    def parts(layout, hess_inv0):
        return QuasiNewton(BarzilaiBorwein(None), jqn.linesearch.more_thuente(strong=False))

    def f(x):  # The first descent ends on the saddle.
        return (x[0] - 1) ** 2 + (x[1] ** 2 - 4) ** 2

    result = jqn.Solver(f, parts, {}, parts)._run(np.zeros(2), ())
    assert result.success
    assert_close(abs(result.x), np.array([1, 2]), 1e-8)
