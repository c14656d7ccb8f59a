"""The pass after the run: the same filter again, from what the first pass found, and then backwards."""
