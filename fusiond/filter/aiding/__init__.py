"""One module a sensor: its residual, Jacobian, checks and life cycle."""
