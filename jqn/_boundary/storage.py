"""A state or a pending solve in an `.npz` file, each leaf under its path."""

import dataclasses
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jqn._base.tree import zeros
from jqn._boundary.ask_and_tell import Solve
from jqn._boundary.migration import migrated
from jqn._boundary.state_check import check_leaves, describe_leaves, named_leaves
from jqn._curvature.dense import FactoredInverse
from jqn._iteration.state import FORMAT, State, state_among
from jqn._verdict.watch import Watch

Saved = TypeVar("Saved", State, Solve)

_PARAMETERS = "parameters"
# Working memory, which the format does not promise. Where it does not fit, it starts anew.
_WATCH, _SEARCH = ("watch/", "state/watch/"), ("_search/", "_asked")


def _parameters(state: State) -> str:
    shapes = describe_leaves(jax.eval_shape(state.layout.unflatten, state.point.x))
    return ", ".join(f"{path} {shape}".strip() for path, shape in shapes.items())


def _check_is_state(name: str, state: Any) -> None:
    if not isinstance(state, State | Solve):
        kind = type(state).__name__
        raise TypeError(f"`{name}` must be a state, such as `result.state`; got a {kind}.")


def save(path: str | os.PathLike, state: State | Solve) -> None:
    """Write a state or a pending solve with `numpy.savez`. A failed write leaves an older file."""
    _check_is_state("state", state)
    arrays = {name: np.asarray(leaf) for name, leaf in named_leaves(state).items()}
    arrays[_PARAMETERS] = np.asarray(_parameters(state_among(state)))
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        draft = Path(folder) / "state.npz"
        np.savez(draft, allow_pickle=False, **arrays)
        draft.replace(path)


def load(path: str | os.PathLike, like: Saved) -> Saved:
    """Read what `jqn.save` wrote.

    Args:
        path: The file.
        like: One of the same method, options and shapes: `solver.init(x0)` or `solver.start(x0)`.
    """
    _check_is_state("like", like)
    try:
        with open(path, "rb") as file:
            arrays = dict(np.load(file))
        version = np.max(arrays["format" if "format" in arrays else "state/format"], initial=0)
        parameters = str(arrays.pop(_PARAMETERS))
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a whole state written by `jqn.save`.") from error
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jqn reads {FORMAT}: upgrade jqn.")
    if parameters != (wanted := _parameters(state_among(like))):
        raise ValueError(f"{path} is for the parameters {parameters}, not {wanted}.")

    if (version == 2) and not isinstance(state_among(like).curvature, FactoredInverse):
        raise ValueError(f"{path} does not fit this solver: it is from `jqn.bfgs` in float32.")
    found, expected = describe_leaves(arrays), describe_leaves(like)
    unfit = {name for name in found | expected if found.get(name) != expected.get(name)}
    lost = tuple(
        p for part in (_WATCH, _SEARCH) if any(n.startswith(part) for n in unfit) for p in part
    )
    check_leaves(
        str(path),
        *({k: v for k, v in d.items() if not k.startswith(lost)} for d in (found, expected)),
    )
    named = named_leaves(like).items()
    leaves = [zeros(v) if name.startswith(lost) else jnp.asarray(arrays[name]) for name, v in named]
    return _renewed(jax.tree.unflatten(jax.tree.structure(like), leaves), lost)


def _renewed(loaded: Any, lost: tuple[str, ...]) -> Any:
    """`loaded`, with new working memory in place of the zeros that stand for what was `lost`."""
    if isinstance(loaded, Solve):
        asked = loaded.state.x if _SEARCH[0] in lost else loaded._asked
        return dataclasses.replace(loaded, state=_renewed(loaded.state, lost), _asked=asked)
    loaded = migrated(loaded)
    if _WATCH[0] not in lost:
        return loaded
    starting = Watch.starting
    for _ in range(loaded.status.ndim):
        starting = jax.vmap(starting)
    return dataclasses.replace(loaded, watch=starting(loaded.point.x, loaded.fun))
