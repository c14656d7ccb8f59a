"""One module a sensor: its residual and Jacobian, which all the estimators share."""
