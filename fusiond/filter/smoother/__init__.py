"""The pass after the run: one filter along the events of the hypothesis that won, and then backwards."""
