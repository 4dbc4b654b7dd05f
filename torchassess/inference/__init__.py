"""Inference for any `torch.nn.Module`: Laplace, bias correction, importance sampling and HMC."""

from torchassess._exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
