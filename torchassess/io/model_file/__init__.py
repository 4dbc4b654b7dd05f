"""The TOML model file and its tables."""
