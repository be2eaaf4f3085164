"""Who evaluates `f` for the iteration, and when: a compiled loop, a batch, shards or the host."""
