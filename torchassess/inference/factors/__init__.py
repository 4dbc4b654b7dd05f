"""Cholesky factors of one pattern: dense, banded and multifrontal, behind one interface."""
