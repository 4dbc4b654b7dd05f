"""Thorson & Kristensen (2016): the epsilon estimator of recruitment."""
