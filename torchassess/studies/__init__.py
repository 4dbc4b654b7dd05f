"""The simulation experiments of four papers, and what can be learnt of a stock's steepness."""

from torchassess._exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
