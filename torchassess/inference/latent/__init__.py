"""The structured Laplace approximation for latent Gaussian models (GLMMs). Private."""
