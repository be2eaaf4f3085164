"""The bulk runs in float64 with strict promotion, and few optimisations to save time.

`pytest -m defaults` runs the tests that are left out of that, under JAX's own settings.
"""

import gc
import os

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


def quick_settings():
    flags = [
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
        "--xla_llvm_enable_alias_scope_metadata=false",
        "--xla_llvm_enable_noalias_metadata=false",
    ]
    # This release's older code generator compiles three times as fast. Later ones refuse the flag.
    if jax.__version_info__[:2] == (0, 10):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000)  # Tracing makes many objects, and few cycles.


def pytest_configure(config):
    if config.option.markexpr != "defaults":
        quick_settings()


def pytest_collection_modifyitems(config, items):
    if config.option.markexpr == "defaults":
        jax.config.update("jax_enable_x64", False)  # Importing the examples turned it on.
    else:
        items[:] = [item for item in items if not item.get_closest_marker("defaults")]


@pytest.fixture
def lenient():
    """JAX's default promotion, for libraries and examples that rely on it."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.check_tracer_leaks(False),
    ):
        yield


@pytest.fixture
def optimised():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def _quick_leak_checks():
    """A leak check searches the heap at every trace; what the test did not make can be skipped."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Thousands of compiled programs in one process exhaust its memory mappings."""
    yield
    jax.clear_caches()
