"""What all estimators share, and the three published ones."""
