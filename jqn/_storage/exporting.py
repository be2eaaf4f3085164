"""Let `jax.export` serialise a function that takes or returns a result or a state."""

import pickle

import jax

from jqn._base.tree import T


def exportable(kind: type[T]) -> type[T]:
    """Register a pytree class under its own name, which exported programs then depend on."""
    name = f"jqn.{kind.__name__}"
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        return kind
    # The structure of the parameters may hold any class, and only `pickle` can name those. An
    # exported program is code too, so it must come from a trusted source either way.
    jax.export.register_pytree_node_serialization(
        kind, serialized_name=name, serialize_auxdata=pickle.dumps, deserialize_auxdata=pickle.loads
    )
    return kind
