"""`fusionctl install`: from an installed wheel to a running service. `files/` holds the units."""
