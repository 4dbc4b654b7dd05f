"""A state-space model as immutable, validated values. Its TOML file mirrors them."""
