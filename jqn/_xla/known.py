"""The primitives that jqn opens or rewrites, and the parameter values that it handles for each.

An equation with any other parameter or value is left to JAX, so that a parameter added by a later
release of JAX is never ignored.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

_Mode = lax.GatherScatterMode
_MODES = _Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS


def _is_none(value: Any) -> bool:
    return value is None


def _are_none(values: tuple) -> bool:
    return all(map(_is_none, values))


def _are_unspecified(shardings: tuple) -> bool:
    return not any(isinstance(s, jax.sharding.Sharding) for s in shardings)


def _known(any_value: str = "", **tests: Callable[[Any], bool]) -> dict[str, Callable]:
    return dict.fromkeys(any_value.split(), lambda _: True) | tests


def _indexing(any_value: str, **tests: Callable[[Any], bool]) -> dict[str, Callable]:
    return _known(
        f"indices_are_sorted unique_indices {any_value}",
        dimension_numbers=lambda numbers: not numbers.operand_batching_dims,
        mode=_MODES.__contains__,
        out_sharding=_is_none,
        **tests,
    )


_PARAMETERS = {
    "jit": _known(
        "jaxpr name inline keep_unused donated_invars ctx_mesh",
        in_shardings=_are_unspecified,
        out_shardings=_are_unspecified,
        in_layouts=_are_none,
        out_layouts=_are_none,
        compiler_options_kvs=lambda options: not options,
    ),
    "custom_jvp_call": _known("call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vjp_call": _known("call_jaxpr fwd_jaxpr_thunk bwd num_consts out_trees symbolic_zeros"),
    "custom_vmap_call": _known("call rule in_tree out_tree"),
    "custom_linear_solve": _known("const_lengths jaxprs"),
    "cond": _known("branches branches_platforms"),
    "while": _known("cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    "scan": _known("jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
    "remat2": _known("jaxpr differentiated policy prevent_cse"),
    "platform_index": _known("platforms"),
    "empty2": _known("dtype memory_space"),
    "log": _known(accuracy=_is_none),
    "log1p": _known(accuracy=_is_none),
    "dot_general": _known(
        "dimension_numbers preferred_element_type",
        precision=lambda given: isinstance(given, tuple | None),  # and no `DotAlgorithm`
        out_sharding=_is_none,
    ),
    "gather": _indexing("slice_sizes fill_value"),
    "scatter": _indexing("update_consts", update_jaxpr=_is_none),  # `.apply` has a jaxpr here.
    "scatter-add": _indexing("update_consts update_jaxpr"),
    "cholesky": _known(),
    "triangular_solve": _known("left_side lower transpose_a conjugate_a unit_diagonal"),
}


def is_known(equation: Any) -> bool:
    tests = _PARAMETERS.get(equation.primitive.name)
    return tests is not None and all(k in tests and tests[k](v) for k, v in equation.params.items())
