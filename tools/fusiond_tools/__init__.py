"""fusionctl: the simulator and the operator's tools."""
