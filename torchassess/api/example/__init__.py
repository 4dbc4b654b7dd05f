"""A simulated survey and stock to try the product on."""
