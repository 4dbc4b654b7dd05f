"""Fits, refits and residuals of a state-space model."""
