"""Error bars: covariance matrices from a Jacobian or a Hessian."""
