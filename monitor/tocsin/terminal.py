"""Text that is safe to print."""


def printable(text: str) -> str:
    """The text with control characters spelled out, so that data cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
