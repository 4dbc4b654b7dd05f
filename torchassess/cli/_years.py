"""Lists of years, as several commands take them."""

from torchassess._errors import InputError
from torchassess._wording import quoted
from torchassess.index import Calendar, as_years

_MOST_YEARS = 1000


def parse_years(text: str | None, calendar: Calendar | None = None) -> list[float] | None:
    """Parse years and inclusive spans, such as ``2003:2010,2015``, in the hauls' steps."""
    if text is None:
        return None
    try:
        spans = [[float(end) for end in piece.split(":", 1)] for piece in text.split(",")]
    except ValueError:
        spans = []
    if not spans or not all(0 <= span[-1] - span[0] < _MOST_YEARS for span in spans):
        raise InputError(f"--years takes years such as 2003:2025 or 2019,2021, not {quoted(text)}.")
    calendar = calendar or Calendar(0, per_year=1)
    return as_years(
        [year for span in spans for year in calendar.between(span[0], span[-1])]
    ).tolist()
