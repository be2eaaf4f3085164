"""Most tests run in float64 with strict promotion, and with few optimisations to save time.

`pytest -m defaults` runs the others, under JAX's own settings.
Without `--all`, tests marked `thorough` are left out and those marked `sampled` run in part, as
`sampling.py` describes.
"""

import gc
import os

import jax
import matplotlib
import pytest

from tests.sampling import sample, turn_of_commit

matplotlib.use("Agg")

EVERY_VARIANT = pytest.StashKey[list]()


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
    parser.addoption("--sample", type=int, metavar="N", help="run sample N, not that of the commit")


def pytest_configure(config):
    if config.option.markexpr != "defaults":
        quick_settings()
    if hasattr(config, "workerinput"):
        config.option.sample = config.workerinput["sample"]
    elif config.option.sample is None:
        config.option.sample = turn_of_commit(config.rootpath)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """Give every xdist worker the same sample, even if a commit is made while they start."""
    node.workerinput["sample"] = node.config.option.sample


def report_sample(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter and not config.option.all:
        turn = config.option.sample
        reporter.write_line(
            f"Sample {turn}: repeat it with --sample {turn}, or run all with --all."
        )


def pytest_sessionstart(session):
    report_sample(session.config)  # `pytest_report_header` prints nothing under -q.


def pytest_terminal_summary(config):
    report_sample(config)


def pytest_collection_modifyitems(config, items):
    if config.option.markexpr == "defaults":
        jax.config.update("jax_enable_x64", False)  # Importing the examples turned it on.
    else:
        items[:] = [item for item in items if not item.get_closest_marker("defaults")]
    config.stash[EVERY_VARIANT] = list(items)
    if not config.option.all:
        chosen = sample(items, config.option.sample)
        items[:] = [item for item in chosen if not item.get_closest_marker("thorough")]


@pytest.fixture
def every_variant(pytestconfig):
    """The test items that this run collected, before the sample was taken."""
    return pytestconfig.stash[EVERY_VARIANT]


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
