"""A state-space model as one `torch.nn.Module`, its simulator and its forecast."""
