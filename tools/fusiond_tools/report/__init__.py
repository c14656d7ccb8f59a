"""A self-contained HTML page about one run."""
