"""The assessment and its fit, as users call them."""
