"""Numbers and untrusted text as people read them."""


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if abs(count) < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def figure(value: float | None, digits: int = 4) -> str:
    return "–" if value is None or value != value else f"{value:.{digits}g}"


def probability(value: float | None) -> str:
    """Never rounded to a certainty."""
    if value is None:
        return "–"
    return "> 0.999" if value > 0.999 else "< 0.001" if value < 0.001 else f"{value:.3f}"


def printable(text: object) -> str:
    """A path or a header's value cannot steer a terminal or forge a line of a log."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
