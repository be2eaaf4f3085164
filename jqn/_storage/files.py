"""A state or a pending solve in an `.npz` file, each leaf under its path."""

import dataclasses
import math
import os
from typing import Any, TypeVar

import jax
import numpy as np

from jqn._base.status import Status
from jqn._base.tree import over_batch, zeros
from jqn._stopping.monitor import Monitor
from jqn._storage import archive, records
from jqn._storage.conversion import as_other_fit, saved_watch
from jqn._storage.migration import migrated
from jqn._storage.state import FORMAT, Solve, State, state_among
from jqn._storage.state_check import check_leaves, describe, describe_leaves, named_leaves

Saved = TypeVar("Saved", State, Solve)

_PARAMETERS, _METHOD = "parameters", "method"
_SPARE_BYTES = 2**20  # enough to read what another solver's file is, and say so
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
    with open(path, "rb") as file:
        try:
            return _read(archive.Archive(file), like, str(path))
        except archive.Damaged:
            raise ValueError(f"{path} is not a whole state written by `jqn.save`.") from None


def _check_origin(file: archive.Archive, like: State, prefix: str, path: str) -> None:
    """Check the few small arrays that say what the file holds."""

    def small(name: str, kind: str, expected_bytes: int) -> np.ndarray:
        header = file.headers.get(name)
        if header is None or header.dtype.kind != kind:
            raise archive.Damaged
        if math.prod(header.shape) * header.dtype.itemsize > expected_bytes + _SPARE_BYTES:
            raise ValueError(f"{path} does not fit this solver: its `{name}` is far too large.")
        return file.read(name)

    formats, statuses, *counts = (
        small(prefix + name, "i", 4 * like.status.size)
        for name in ("format", "status", "n_iter", "n_evals")
    )
    if (version := np.max(formats, initial=0)) > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jqn reads {FORMAT}: upgrade jqn.")
    impossible = {
        "format": formats[formats < 1],
        "status": np.setdiff1d(statuses, list(Status)),
        "count": np.concatenate([count[count < 0] for count in counts]),
    }
    for name, values in impossible.items():
        if values.size:
            raise ValueError(f"{path} is damaged: no state has the {name} {values[0]}.")
    wanted = _parameters(like)
    if (parameters := str(small(_PARAMETERS, "U", 4 * len(wanted)))) != wanted:
        raise ValueError(f"{path} is for the parameters {parameters}, not {wanted}.")
    # Older files do not record the method.
    if _METHOD in file.headers and (method := str(small(_METHOD, "U", 0))) != like.method:
        raise ValueError(
            f"{path} does not fit this solver: it is from `{method}`, not `{like.method}`."
        )


def _of_the_saved_kind(file: archive.Archive, like: Any) -> Any:
    """A fit of middle size has a dense state from `init`, and that of a large fit from `run`."""
    other = {records.Structured: "curvature/damping", records.DampedModel: "curvature/factor"}
    if other.get(type(getattr(like, "curvature", None))) not in file.headers:
        return like
    return jax.eval_shape(over_batch(as_other_fit, like.status.ndim), like)


def _read(file: archive.Archive, like: Saved, path: str) -> Saved:
    _check_origin(file, state_among(like), "state/" if "state/format" in file.headers else "", path)
    like = _of_the_saved_kind(file, like)
    targets, expected = named_leaves(like), describe_leaves(like)
    found = {
        name: expected[name]
        if name in targets and archive.matches(header, targets[name])
        else describe(header)
        for name, header in file.headers.items()
        if name not in (_PARAMETERS, _METHOD)
    }
    unfit = {name for name in found | expected if found.get(name) != expected.get(name)}
    lost = tuple(
        p for part in (_WATCH, _SEARCH) if any(n.startswith(part) for n in unfit) for p in part
    )
    check_leaves(
        path, *({k: v for k, v in d.items() if not k.startswith(lost)} for d in (found, expected))
    )
    leaves = [
        zeros(v) if name.startswith(lost) else archive.restored(file.read(name), v)
        for name, v in targets.items()
    ]
    return _renewed(jax.tree.unflatten(jax.tree.structure(like), leaves), lost)


def _renewed(loaded: Any, lost: tuple[str, ...]) -> Any:
    """`loaded`, with new working memory in place of that which was `lost`."""
    if isinstance(loaded, Solve):
        asked = loaded.state.x if _SEARCH[0] in lost else loaded._asked
        return dataclasses.replace(loaded, state=_renewed(loaded.state, lost), _asked=asked)
    loaded = migrated(loaded)
    if _WATCH[0] not in lost:
        return loaded
    starting = over_batch(Monitor.starting, loaded.status.ndim)
    return dataclasses.replace(loaded, watch=saved_watch(starting(loaded.point.x, loaded.fun)))
