"""Geometry for spatial models: projections, meshes, finite elements, grids, strata and barriers.

Planar coordinates are kilometres. Names load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
