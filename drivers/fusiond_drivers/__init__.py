"""Bytes to typed samples. Nothing here knows of the filter."""
