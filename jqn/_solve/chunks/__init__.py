"""`jqn.batched`: a batch in chunks, on every core."""
