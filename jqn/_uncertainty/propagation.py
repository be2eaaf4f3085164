"""The errors of a function of the parameters, to first order."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._base.checks import TooLarge
from jqn._base.layout import Layout
from jqn._base.numerics import where
from jqn._base.tree import PyTree, is_traced, pytree, static
from jqn._methods.least_squares.problem_type import JACOBIAN_LIMIT
from jqn._objective.function import Function, VectorFunction, as_vector
from jqn._objective.tracing import Role
from jqn._uncertainty.fit import Derivatives, traced_at
from jqn._uncertainty.powers_of_two import normalised
from jqn._uncertainty.scaled import Scaled
from jqn._uncertainty.square_root import SquareRoot
from jqn._xla.compiling import Setting, called_once, transformable
from jqn._xla.mesh import setting_of
from jqn._xla.numpy_copies import fresh_copies


class Quantities(NamedTuple):
    """The fields of an `Uncertainty` that propagation reads and gives."""

    x: PyTree
    stderr: PyTree
    valid: Array
    held: PyTree
    root: SquareRoot


def checked_quantities(function: Function, name: str) -> Layout:
    """The layout of what a function of the parameters returns."""
    leaves, structure = jax.tree.flatten(function.traced.output_shapes()[0])
    if any(v.dtype.kind == "c" for v in leaves):
        raise TypeError(f"`{name}` must return real values: split complex ones into two arrays.")
    if not function.size:
        raise ValueError(f"`{name}` returned nothing.")
    return Layout(structure, tuple(v.shape for v in leaves), tuple(v.dtype for v in leaves))


def unravelled(layout: Layout, vector: Array, dtype: Any = None) -> PyTree:
    """The tree whose leaves, end to end, are `vector`. They keep its `dtype` if that is given."""
    parts = lax.split(vector, [math.prod(shape) for shape in layout.shapes])
    leaves = zip(parts, layout.shapes, layout.dtypes, strict=True)
    return layout.structure.unflatten([v.reshape(s).astype(dtype or d) for v, s, d in leaves])


@pytree
class _Source:
    quantities: Quantities
    layout: Layout = static()
    image: Layout = static()

    def normalised_columns(self) -> tuple[Array, Array]:
        """The square root in units of about one error, and their exponents, both as in `layout`."""
        transposed, exponents = normalised(self.layout.columns(self.quantities.root.columns.T))
        return transposed.T, exponents


def _exponents(source: _Source) -> Array:
    return source.normalised_columns()[1]


def _image(source: _Source, found: Scaled) -> Quantities:
    layout, old, columns = source.layout, source.quantities, source.normalised_columns()[0]
    is_held = layout.flatten(old.held) > 0
    is_on_a_bound = is_held & jnp.isnan(layout.flatten(old.stderr))
    root = SquareRoot(columns, old.root.is_undetermined, old.root.accuracy)
    root = root.mapped(where(is_held[None, :], 0, found.derivative))

    def depends_on(chosen: Array) -> Array:
        return ((found.derivative != 0) & chosen[None, :]).any(axis=1)

    marks = is_held, is_on_a_bound
    return quantities_of(source.image, found.value, root.stderr, depends_on, marks, root)


def quantities_of(
    image: Layout,
    values: Array,
    errors: Array,
    depends_on: Callable[[Array], Array],
    marks: tuple[Array, Array],
    root: Any,
) -> Quantities:
    """`marks` say which parameters are held, and which of those are on a bound. `depends_on` says
    which quantities change with any of some chosen parameters."""
    is_held, is_on_a_bound = marks
    held = depends_on(is_held) & ~depends_on(~is_held)
    is_unknown = (held & depends_on(is_on_a_bound)) | ~jnp.isfinite(values)
    stderr = unravelled(image, where(is_unknown, jnp.nan, errors))
    has_error = jnp.isfinite(as_vector(stderr, errors.dtype))
    return Quantities(
        x=unravelled(image, values),
        stderr=stderr,
        valid=(has_error | (held & jnp.isfinite(errors) & jnp.isfinite(values))).all(),
        held=unravelled(image, held, bool),
        root=root,
    )


def _in_one_program(derivatives: Derivatives, source: _Source) -> Quantities:
    found = derivatives.first(_exponents(source), source.quantities.x, derivatives.data)
    return _image(source, found)


@fresh_copies()
def propagated(old: Quantities, g: Callable, args: tuple) -> Quantities:
    layout = Layout.of(old.x, "x")
    holds_some = is_traced(old.held) or any(map(np.any, jax.tree.leaves(old.held)))
    function = traced_at(g, old.x, args, Role("g", VectorFunction, meets_bounds=holds_some))
    source = _Source(old, layout, checked_quantities(function, "g"))
    if (entries := function.size * layout.size) > JACOBIAN_LIMIT:
        raise TooLarge(
            f"{function.size:,} functions of {layout.size:,} quantities have a Jacobian of "
            f"{entries:,} entries, and the limit is {JACOBIAN_LIMIT:,}.",
            "Propagate from the fitted parameters in one step, and to fewer values at a time.",
        )
    derivatives = Derivatives.of(function, old.x, with_second_order_term=False)
    if (setting := setting_of((derivatives, source))) is not Setting.EAGER:
        inputs = derivatives.shared() if setting is Setting.TRANSFORMED else derivatives, source
        return transformable(_in_one_program, inputs, setting)(*inputs)
    work = old.root.columns.size
    exponents = called_once(_exponents, work, source)
    found = derivatives.first.called_once(exponents, old.x, derivatives.data)
    new = called_once(_image, work * function.size, source, found)
    return jax.block_until_ready(jax.device_put(new, may_alias=False))
