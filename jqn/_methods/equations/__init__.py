"""Methods for a square system `F(x) = 0`. A fixed point of `g` is a root of `g(x) − x`."""
