"""The default estimator, the three published ones, and what they share."""
