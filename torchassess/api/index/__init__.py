"""The index model, its fit and its index, as users call them."""
