"""Latent Gaussian models, whose sparse Hessians are known in closed form."""
