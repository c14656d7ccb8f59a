"""The sources that a user names in the configuration."""
