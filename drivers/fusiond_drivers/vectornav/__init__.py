"""The VectorNav VN-100."""
