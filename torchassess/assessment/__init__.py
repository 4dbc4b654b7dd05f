"""The age- and size-structured assessment: the parts of a stock model, and the ways to fit it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
