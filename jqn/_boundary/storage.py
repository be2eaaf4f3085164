"""A state or a pending solve in an `.npz` file, each leaf under its path."""

import dataclasses
import os
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jqn._base.tree import zeros
from jqn._boundary import archive
from jqn._boundary.ask_and_tell import Solve
from jqn._boundary.migration import migrated
from jqn._boundary.state_check import check_leaves, describe_leaves, named_leaves
from jqn._iteration.state import FORMAT, State, state_among
from jqn._verdict.watch import Watch

Saved = TypeVar("Saved", State, Solve)

_PARAMETERS, _METHOD = "parameters", "method"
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
    inner = state_among(state)
    words = {_PARAMETERS: np.asarray(_parameters(inner)), _METHOD: np.asarray(inner.method)}
    archive.write(path, named_leaves(state) | words)


def load(path: str | os.PathLike, like: Saved) -> Saved:
    """Read what `jqn.save` wrote.

    Args:
        path: The file.
        like: One of the same method, options and shapes: `solver.init(x0)` or `solver.start(x0)`.
    """
    _check_is_state("like", like)
    arrays = archive.read(path) or {}
    formats = arrays.get("format", arrays.get("state/format"))
    if formats is None or formats.dtype != np.int32 or _PARAMETERS not in arrays:
        raise ValueError(f"{path} is not a whole state written by `jqn.save`.")
    version, parameters = np.max(formats, initial=0), str(arrays.pop(_PARAMETERS))
    method = str(arrays.pop(_METHOD, state_among(like).method))  # Older files do not record it.
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jqn reads {FORMAT}: upgrade jqn.")
    if parameters != (wanted := _parameters(state_among(like))):
        raise ValueError(f"{path} is for the parameters {parameters}, not {wanted}.")

    if method != (wanted := state_among(like).method):
        raise ValueError(f"{path} does not fit this solver: it is from `{method}`, not `{wanted}`.")
    targets = named_leaves(like)
    arrays |= {k: archive.restored(arrays[k], v) for k, v in targets.items() if k in arrays}
    found, expected = describe_leaves(arrays), describe_leaves(like)
    unfit = {name for name in found | expected if found.get(name) != expected.get(name)}
    lost = tuple(
        p for part in (_WATCH, _SEARCH) if any(n.startswith(part) for n in unfit) for p in part
    )
    check_leaves(
        str(path),
        *({k: v for k, v in d.items() if not k.startswith(lost)} for d in (found, expected)),
    )
    leaves = [
        zeros(v) if name.startswith(lost) else jnp.asarray(arrays[name])
        for name, v in targets.items()
    ]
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
