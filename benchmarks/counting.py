"""Settings for the benchmarks that count evaluations and measure no times."""

import os

import jax

from benchmarks.cutest.export import CACHE


def compile_quickly() -> None:
    """Favour fast compilation, which takes nearly all the time of these benchmarks."""
    jax.config.update("jax_compilation_cache_dir", str(CACHE / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    flags = "--xla_backend_optimization_level=1"
    if jax.__version_info__[:2] == (0, 10):  # Later releases refuse it.
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
