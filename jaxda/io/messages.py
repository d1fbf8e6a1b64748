"""Put a user's text into a message that is safe to print."""

from collections.abc import Iterable


def printable(text: object, limit: int = 300) -> str:
    """`text` on one line, without control characters, cut to `limit` characters."""
    whole = str(text)
    kept = "".join(c if c.isprintable() else " " * c.isspace() for c in whole[:limit])
    return kept + "..." * (len(whole) > limit)


def quoted(text: object) -> str:
    """A cell or a column name, in quotes."""
    return f"'{printable(text, 60)}'"


def listed(items: Iterable[str], limit: int = 20) -> str:
    """The first `limit` items with commas between, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def counted(count: int, noun: str) -> str:
    """'1 row' or '3 rows'."""
    return f"{count:,} {noun}" + "s" * int(count != 1)
