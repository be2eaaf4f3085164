"""The bulk runs in float64 with strict promotion, and few optimisations to save time.

`pytest -m defaults` runs the tests that are left out of that, under JAX's own settings.
Every variant of a test compiles anew, so those marked `sampled` run in part, or whole with `--all`.
"""

import collections
import gc
import itertools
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
        "--xla_cpu_parallel_codegen_split_count=1",  # The test processes fill the cores.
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


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run every variant, and the thorough tests")


def left_out(items):
    """Of a sampled test, each case runs with one method and dtype, and these take turns.

    A test that has no cases apart from those keeps every third variant, and the tests of a file
    take turns at where they begin.
    """
    tests = collections.defaultdict(lambda: collections.defaultdict(list))
    for item in items:
        if item.get_closest_marker("thorough"):
            yield item
        mark = item.get_closest_marker("sampled")
        if mark and hasattr(item, "callspec"):
            case = tuple(id(v) for name, v in item.callspec.params.items() if name not in mark.args)
            tests[item.function][case].append(item)
    turns = collections.defaultdict(itertools.count)
    for test, cases in tests.items():
        for turn, variants in enumerate(cases.values()):
            if len(cases) == 1:
                kept = variants[next(turns[test.__module__]) % min(3, len(variants)) :: 3]
            else:
                kept = [variants[turn % len(variants)]]
            yield from (item for item in variants if item not in kept)


def pytest_configure(config):
    if config.option.markexpr != "defaults":
        quick_settings()


def pytest_collection_modifyitems(config, items):
    if config.option.markexpr == "defaults":
        jax.config.update("jax_enable_x64", False)  # Importing the examples turned it on.
    else:
        items[:] = [item for item in items if not item.get_closest_marker("defaults")]
    if not config.option.all:
        dropped = set(left_out(items))
        items[:] = [item for item in items if item not in dropped]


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
    """Freeze the heap, so that JAX's tracer-leak check searches only the test's own objects."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Thousands of compiled programs in one process exhaust its memory mappings."""
    yield
    jax.clear_caches()
