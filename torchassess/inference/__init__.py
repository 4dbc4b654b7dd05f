"""Inference for any model with random effects."""
