# For the other packages of torchassess.
from ._catalogue import FAMILIES as FAMILIES
from ._distributions import special as special
from ._families import Family as Family
from ._families import Term as Term
from ._gengamma import HEAVIEST_TAIL as HEAVIEST_TAIL
from ._observations import Kind as Kind
from ._observations import Observations as Observations
