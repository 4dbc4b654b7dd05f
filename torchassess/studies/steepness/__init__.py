"""Steepness of one stock, by the methods of Conn, Williams & Shertzer (2010)."""
