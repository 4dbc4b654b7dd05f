"""The simulation experiments of four papers, and what can be learnt of a stock's steepness."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
