"""Fitting a stock model: the treatments of recruitment, and the diagnostics that refit."""
