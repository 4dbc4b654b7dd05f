"""Observation models of the survey index. Private."""
