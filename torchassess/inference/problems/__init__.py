"""What gives a joint density and its derivatives: a module, or a latent Gaussian model."""
