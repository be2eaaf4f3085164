"""A state in an `.npz` file, each leaf under its path."""

import os
import tempfile
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jqn._boundary.state_check import check_leaves, describe_leaves, named_leaves
from jqn._state import FORMAT, State

_PARAMETERS = "parameters"


def _parameters(state: State) -> str:
    shapes = describe_leaves(jax.eval_shape(state.layout.unflatten, state.point.x))
    return ", ".join(f"{path} {shape}".strip() for path, shape in shapes.items())


def _check_is_state(name: str, state: State) -> None:
    if not isinstance(state, State):
        kind = type(state).__name__
        raise TypeError(f"`{name}` must be a state, such as `result.state`; got a {kind}.")


def save(path: str | os.PathLike, state: State) -> None:
    """Write `state` to `path` with `numpy.savez`. A failed write leaves an older file intact."""
    _check_is_state("state", state)
    arrays = {name: np.asarray(leaf) for name, leaf in named_leaves(state).items()}
    arrays[_PARAMETERS] = np.asarray(_parameters(state))
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        draft = Path(folder) / "state.npz"
        np.savez(draft, allow_pickle=False, **arrays)
        draft.replace(path)


def load(path: str | os.PathLike, like: State) -> State:
    """Read a state written by `jqn.save`.

    Args:
        path: The file.
        like: A state of the same method, options and shapes, such as `solver.init(x0)`.
    """
    _check_is_state("like", like)
    try:
        with open(path, "rb") as file:
            arrays = dict(np.load(file))
        version, parameters = np.max(arrays["format"], initial=0), str(arrays.pop(_PARAMETERS))
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a whole state written by `jqn.save`.") from error
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jqn reads {FORMAT}: upgrade jqn.")
    if parameters != _parameters(like):
        raise ValueError(f"{path} is for the parameters {parameters}, not {_parameters(like)}.")
    expected = describe_leaves(like)
    check_leaves(str(path), describe_leaves(arrays), expected)
    leaves = [jnp.asarray(arrays[name]) for name in expected]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
