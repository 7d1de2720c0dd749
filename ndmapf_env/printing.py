"""Text that can be printed in any console, or into a redirect that is not UTF-8."""

import sys

_IN_ASCII = str.maketrans({"↑": "^", "↓": "v", "←": "<", "→": ">", "µ": "u", "×": "x"})


def printable(text: str) -> str:
    """Return the text, in ASCII or escaped as far as the standard output's encoding requires."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_IN_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    return text
