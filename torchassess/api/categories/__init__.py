"""Abundance by age, length class or species: an index model of each, fitted together."""
