"""Numbers as a person reads them, the same in the terminal and on a page. What is not known never shows as 0."""

from collections.abc import Callable

from recap_audit.analysis.statistics import Interval

UNKNOWN = "unknown"


def number(value: float | None) -> str:
    """An integer with thousands separators, or a float with two decimals."""
    return UNKNOWN if value is None else f"{value:,}" if isinstance(value, int) else f"{value:,.2f}"


def percent(share: float | None) -> str:
    """Rounding never turns some into none, or most into all."""
    if share is None:
        return UNKNOWN
    return "<1%" if 0 < share <= 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def dollars(cost: float | None) -> str:
    """A cost, with four decimals if it is under ten cents."""
    if cost is None:
        return UNKNOWN
    if 0 < cost < 0.0001:
        return "<$0.0001"
    return f"${cost:.4f}" if 0 < cost < 0.1 else f"${cost:,.2f}"


def span(interval: Interval, style: Callable[[float], str] = number) -> str:
    """The two ends of `interval`, each written by `style`."""
    return f"{style(interval.low)} to {style(interval.high)}"


def counted(count: int, noun: str) -> str:
    """`counted(3, "query")` is "3 queries"."""
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + ("es" if noun.endswith("s") else "s")
    return f"{count:,} {noun if count == 1 else plural}"
