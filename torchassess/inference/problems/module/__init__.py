"""Any `torch.nn.Module`, whose Hessians come from automatic differentiation."""
