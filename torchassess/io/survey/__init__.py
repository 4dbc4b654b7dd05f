"""Hauls and grids, validated into the index model's values."""
