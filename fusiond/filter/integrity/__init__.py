"""Fault modes, the filters that assume them, their tests, and the protection levels."""
