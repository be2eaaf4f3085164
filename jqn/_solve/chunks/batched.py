"""Read chunks, hand them to the workers, and write what they return, in order."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from jqn._base import checks
from jqn._base.tree import PyTree, is_traced
from jqn._solve.chunks import program
from jqn._solve.chunks.call import Call
from jqn._solve.chunks.output import Output
from jqn._solve.chunks.shared import check_shared
from jqn._solve.progress_bar import Bar, progress_bar_class
from jqn._xla.fingerprint import CALLBACKS, contains_primitive

# Each worker has this many chunks submitted: the one that it is solving, and the next.
_CHUNKS_AHEAD = 2
# Waits time out this often, because a signal such as Ctrl-C that is delivered to another thread
# does not wake a thread that waits indefinitely.
_POLL_SECONDS = 0.1


class Interrupted(KeyboardInterrupt):
    """What Ctrl-C raises in `jqn.batched`.

    Attributes:
        done: The number of leading problems that are finished.
    """

    def __init__(self, done: int = 0, outputs: PyTree = None) -> None:
        super().__init__(done)
        self.done, self._outputs = done, outputs

    @property
    def partial(self) -> PyTree:
        """Their output, read from `out` if one was given; `None` if `fit` was not yet traced."""
        return jax.tree.map(lambda leaf: leaf[: self.done], self._outputs)

    def __str__(self) -> str:
        return f"The first {self.done:,} problems are finished; `partial` holds their output."


def batched(
    fit: Callable[..., PyTree],
    in_axes: Any = 0,
    batch_size: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Callable[..., PyTree]:
    """`jax.vmap(fit)`, compiled, in chunks and on every core, for data of any size.

    The new function returns NumPy leaves, or writes into `out=`, a pytree like the output, and
    returns that. Mapped leaves and those of `out` may be NumPy arrays, memory maps, or arrays of
    h5py, Zarr or netCDF4. Ctrl-C raises `jqn.Interrupted`, and an error that ends a batch halfway
    gets the same `done` and `partial`. Under `jit`, `vmap` or `grad` it is `jax.vmap(fit)`.

    Args:
        fit: Any JAX function, for one problem. Each call reads it anew, but compiles only if it
            has changed in more than its data.
        in_axes: 0 for the arguments that are mapped and `None` for the shared, as for `jax.vmap`.
        batch_size: The most problems in one chunk. `None` goes by their memory and their work.
        workers: The chunks to solve at once. `None` takes the cores, or the accelerators.
        progress: Show a bar of the finished problems. It needs tqdm.

    >>> def fit(target):
    ...     return jqn.bfgs.run(lambda x: (x - target) ** 2, 0.0).x
    >>> jqn.batched(fit)(jnp.arange(3.0)).round(3).tolist()
    [0.0, 1.0, 2.0]
    """
    if not callable(fit):
        raise TypeError(f"`fit` must be callable, got a {type(fit).__name__}.")
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    if any(type(axis) is not int or axis != 0 for axis in jax.tree.leaves(in_axes)):
        raise ValueError(
            f"`in_axes` may hold only 0 and `None`, got {in_axes!r}. Move the axis of the "
            "problems to the front."
        )
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size, 1)
    workers = None if workers is None else checks.count("workers", workers, 1)
    if progress:
        progress_bar_class()

    def transformed(args: tuple, kwargs: dict[str, Any], out: PyTree) -> PyTree:
        if out is not None:
            raise ValueError("`out` cannot be written under `jit`, `vmap` or `grad`.")
        return jax.vmap(fit, in_axes)(*args, **kwargs)

    @functools.wraps(fit, updated=())
    def fit_all(*args: Any, out: PyTree = None, **kwargs: Any) -> PyTree:
        if is_traced((args, kwargs, jax.device_put(0))):
            return transformed(args, kwargs, out)
        call, output = Call.of(args, kwargs, in_axes), None
        call.check_labels(out)
        size, threads = call.sources[0].size, workers or program.usual_workers()
        try:
            rows = [source.row for source in call.sources]  # This reads a row of each source.
            trace = functools.partial(program.traced_fit, fit, call, rows)
            check_shared(call.shared, trace)
            traced = trace()
            if is_traced(traced):  # It closes over what is being transformed.
                return transformed(args, kwargs, out)
            output = Output(out, traced.output_shapes(), size)
            if size == 0:
                return output.tree
            traced = traced.shared(keeps_rules=True)
            if out is not None:
                # A callback reads its arrays while the batch runs, and the trace hides them.
                hidden = fit if contains_primitive(traced.jaxpr, *CALLBACKS) else None
                mapped = [source.array for source in call.sources]
                output.protect(mapped, [call.shared, traced.closure, hidden])
            length = program.chunk_length(traced, call, batch_size, threads)
            programs = program.programs(traced, call, length, threads)
            with Bar(size) as bar:
                for solved in _solved(call, programs, length, threads, output):
                    if progress:
                        bar.show(False, solved, False)
            output.finish()
            return output.tree
        except KeyboardInterrupt:
            if output is None:
                raise Interrupted() from None
            output.salvage()
            raise Interrupted(output.done, output.tree) from None
        except Exception as error:
            _record_progress(error, output)
            raise
        finally:
            if output is not None:
                output.close()

    return fit_all


def _record_progress(error: Exception, output: Output | None) -> None:
    """Attach `done` and `partial` to `error`.

    The error keeps its type, so that a handler such as `except OSError` still catches it.
    """
    done, partial = 0, None
    if output is not None:
        output.salvage()
        done, partial = output.done, output.finished_rows()
    with contextlib.suppress(AttributeError):  # A frozen dataclass takes no attributes.
        if done:
            error.add_note(str(Interrupted(done)))
        for name, value in ("done", done), ("partial", partial):
            if not hasattr(error, name):  # `http.client.IncompleteRead` has its own `partial`.
                setattr(error, name, value)


def _solved(
    call: Call, programs: list[Callable], length: int, workers: int, output: Output
) -> Iterator[int]:
    """Solve every chunk, and yield the number of problems solved so far.

    Only the calling thread reads or writes the user's arrays.
    """
    size, pending = call.sources[0].size, collections.deque[tuple[int, int, Future]]()

    def collect_oldest() -> int:
        start, stop, future = pending.popleft()
        while not future.done():
            wait([future], _POLL_SECONDS)
        output.add(start, [rows[: stop - start] for rows in future.result()])
        return stop

    yield 0
    pool = ThreadPoolExecutor(workers, "jqn")
    try:
        for turn, start in enumerate(range(0, size, length)):
            stop = min(start + length, size)
            try:
                rows = [source.read(start, stop, length) for source in call.sources]
            except Exception:
                while pending:  # The rows that were read are still worth finishing.
                    yield collect_oldest()
                raise
            pending.append((start, stop, pool.submit(programs[turn % len(programs)], rows)))
            while pending and (len(pending) >= _CHUNKS_AHEAD * workers or pending[0][2].done()):
                yield collect_oldest()
        while pending:
            yield collect_oldest()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
