"""Solve equations whose function is called as written, on NumPy arrays and in float64."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

import jqn
from jqn.scipy._callbacks import Callbacks, call, is_undefined, with_tangent
from jqn.scipy._function import UserVector


@dataclasses.dataclass
class HostEquations:
    function: UserVector
    x0: np.ndarray
    callback: Callable | None  # of the iterate and the value there

    def _values(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        try:
            value, jacobian = self.function(x)
        except Exception as error:
            if not is_undefined(error):
                raise
            value = np.full(x.size, np.nan, x.dtype)
            jacobian = np.zeros((x.size,) * 2) if self.function.supplies_derivative else None
        return value, jacobian

    def _call_back(self, x: Any) -> None:
        if self.callback is not None:
            x = np.array(x)
            self.callback(x, self.function(x).value)

    def by_ask_and_tell(self, module: Any, **options: Any) -> jqn.Result:
        x0, is_complex = self.x0, np.iscomplexobj(self.x0)
        # Values in single precision make the unknowns as coarse.
        solve = module.solver(None, **options)._told_solve(x0, self.function.epsilon)
        counts = solve.counts()
        while not counts.done:
            flat = np.array(solve.x)
            x = flat[: x0.size] + 1j * flat[x0.size :] if is_complex else flat
            value, jacobian = self._values(x.reshape(x0.shape))
            value = np.concatenate([value.real, value.imag]) if is_complex else value
            solve.tell_evaluation(value, jacobian)
            old, counts = counts, solve.counts()
            if counts.n_iter > old.n_iter and self.callback is not None:
                self._call_back(solve.iterate().x)
        return solve.result()

    def by_krylov(self, **options: Any) -> jqn.Result:
        """The products with the Jacobian are central differences, taken in callbacks."""

        def product(x: np.ndarray, v: np.ndarray) -> np.ndarray:
            if not (length := np.abs(v).max()) > 0:
                return v
            step = self.function.epsilon ** (1 / 3) * (np.abs(x).max() or 1) / length
            return (self._values(x + step * v)[0] - self._values(x - step * v)[0]) / (2 * step)

        def tangent(handle: Array, x: Array, dx: Array) -> Array:
            def apply(_: Any, v: Array) -> Array:
                return call(handle, "product", x.shape, x, v)

            # JAX's iterations need an operator that it takes for linear. They never transpose it.
            return lax.custom_linear_solve(lambda v: v, dx, apply, apply)

        callbacks = Callbacks(values=lambda x: self._values(x)[0], product=product)
        F = with_tangent(callbacks, self.x0.shape, tangent)
        callback = self.callback and (lambda iterate: self._call_back(iterate.x))
        result = jqn.root.run(F, self.x0, method="krylov", callback=callback, **options)
        callbacks.raise_any_error()
        return result
