"""The index model as a target for the sampler."""
