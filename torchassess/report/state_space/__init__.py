"""The report of a state-space assessment."""
