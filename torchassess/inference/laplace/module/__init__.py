"""Fits of modules: errors, the epsilon method and importance sampling."""
