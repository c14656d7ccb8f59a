"""One file for each sensor or assumption: its states, its residual and Jacobian, and its noise."""
