"""Finds calibration values in a recording."""
