"""What to tell the user about hauls, a fit and its index."""
