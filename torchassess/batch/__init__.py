"""Many fits: as one tensor program on one device, or spread over processes with Dask."""

from torchassess._exports import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
