# For the other packages of torchassess.
from ._catalogue import FAMILIES as FAMILIES
from ._distributions import special as special
from ._families import Family as Family
from ._families import Hurdle as Hurdle
from ._families import Term as Term
from ._gengamma import HEAVIEST_TAIL as HEAVIEST_TAIL
from ._mixture import BROKEN_GRADIENT as BROKEN_GRADIENT
from ._mixture import NO_SINGLE_MODE as NO_SINGLE_MODE
from ._mixture import evenly_mixed as evenly_mixed
from ._observations import Kind as Kind
from ._observations import Observations as Observations
