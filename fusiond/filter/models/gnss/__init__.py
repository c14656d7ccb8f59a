"""A GNSS receiver's fixes."""
