"""What JAX and XLA need: traces as data, the program cache, kernels and reductions."""
