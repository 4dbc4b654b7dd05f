"""Tables, model files, Stock Synthesis files and saved fits. Private."""

from torchassess._exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
