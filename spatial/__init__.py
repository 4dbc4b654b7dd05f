"""Geometry for survey models."""
