"""The age- and size-structured assessment."""
