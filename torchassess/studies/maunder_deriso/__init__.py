"""Maunder & Deriso (2003): four ways to estimate recruitment."""
