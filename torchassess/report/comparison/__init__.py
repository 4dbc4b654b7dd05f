"""Runs side by side: their series, their results, and what differs in how they were made."""
