"""Methot & Taylor (2011): the bias adjustment of a penalized fit."""
