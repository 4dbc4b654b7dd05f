"""The HTML report of a fit, and each of its plots as a matplotlib figure."""

from torchassess._exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
