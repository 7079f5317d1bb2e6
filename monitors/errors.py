"""The error that commands show as one line, with no traceback."""

from pydantic import ValidationError


class KalmonError(Exception):
    """A fault that the user can mend. Its text names the place, the cause and the remedy."""


def explain(error: ValidationError) -> str:
    """Pydantic's complaints on one line, without the values, which may be secret."""
    parts = []
    for item in error.errors()[:5]:
        place = ".".join(map(str, item["loc"]))
        cause = item["msg"].removeprefix("Value error, ")
        if item["type"] == "extra_forbidden":
            cause = "unknown name; check its spelling or remove it"
        parts.append(f"{place}: {cause}" if place else cause)
    return "; ".join(parts)
