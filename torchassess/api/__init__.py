"""What users call: joins the readers, the models and the writers. Import from `torchassess`."""

from torchassess._exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
