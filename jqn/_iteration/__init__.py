"""The one iteration. It names a point and is told the value and gradient; it never sees `f`."""
