"""Messages for a person go to standard error."""

import sys

from recap_audit.text.cleaning import printable


def say(message: str) -> None:
    """Messages quote users' text, which must not be able to steer the terminal."""
    print(printable(message), file=sys.stderr)
