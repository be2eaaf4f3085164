"""Sequential quadratic programming: its step, its merit function and its optimality conditions."""
