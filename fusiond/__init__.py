"""A fault-tolerant navigation filter. The public Python API is `fusiond.client` and `fusiond.messages`."""

__version__ = "0.3.0"
