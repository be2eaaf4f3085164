"""`jqn.batched`: solve a large batch in chunks of consecutive problems, on every core."""
