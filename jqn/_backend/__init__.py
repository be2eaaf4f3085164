"""What JAX and XLA need: traces as data, compiled programs, kernels and fused reductions."""
