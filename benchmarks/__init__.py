"""Measurements that take too long, or depend too much on the machine, to be tests."""

from fusiond.cli import pin_blas

pin_blas()
