"""Conn, Williams & Shertzer (2010): when steepness can be estimated."""
