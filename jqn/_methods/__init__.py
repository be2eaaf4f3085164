"""The optimization methods. `method.py` has the protocol that they follow."""
