"""Text from the user, made safe to show."""

import unicodedata

# These can move the cursor, start a line, or turn the rest of a line around.
_UNSAFE_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_DIRECTION_CONTROLS = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def printable(text: str) -> str:
    """`text` on one line, with control characters written as escapes."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _UNSAFE_CATEGORIES or c in _DIRECTION_CONTROLS else c for c in text
    )


def plural(noun: str, count: int) -> str:
    """The noun as it is written for this many."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Such as `1 agent` or `1,000 agents`."""
    return f"{count:,} {plural(noun, count)}"
