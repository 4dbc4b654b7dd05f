"""The age- and size-structured assessment: the parts of a stock model, and the ways to fit it."""

from torchassess._exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
