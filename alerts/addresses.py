"""Alertmanagers' URLs, and the part of each that may be shown."""

import re
from contextlib import suppress
from urllib.parse import urlsplit


def by_address(urls: str) -> dict[str, str]:
    """Each of the comma-separated URLs, under itself without its credentials.

    Raises ValueError, whose text quotes none of them.
    """
    return {_address(url): url for url in map(str.strip, urls.split(",")) if url}


def _address(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url)
        plain = not re.search(r"[\s?#]", url) and "@" not in parts.path
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and plain:
            return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
    raise ValueError(
        "give http[s]://[user:password@]host:port, or several with commas between, "
        "and percent-encode any of , / ? # in a password"
    )
