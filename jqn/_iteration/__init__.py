"""The descents. Each names a point and is told what `f` gave there; it never sees `f`."""
