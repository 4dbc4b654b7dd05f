"""Text that a spreadsheet must not run as a formula."""

import re
from typing import Any

from torchassess.io.tables._cells import PLAIN_NUMBER

# A spreadsheet runs a cell that starts like this. Apostrophes already there are matched too, so
# that taking one off always restores the text.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")


def escape_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not re.fullmatch(PLAIN_NUMBER, value):
        return "'" + value
    return value


def unescape_text(value: Any) -> Any:
    """Undo `escape_text`."""
    if isinstance(value, str) and value.startswith("'") and escape_text(value[1:]) == value:
        return value[1:]
    return value
