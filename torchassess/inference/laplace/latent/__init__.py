"""Fits of latent Gaussian models: variances that collapse, and errors from a sketch."""
