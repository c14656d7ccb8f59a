"""The experiments of the three papers, in simulation."""
