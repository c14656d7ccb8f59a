"""A camera's poses."""
