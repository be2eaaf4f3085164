"""Support for JAX and XLA: traces as data, the cache of programs, kernels and reductions."""
