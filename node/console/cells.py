"""The CSV cells that `track` and a node's `--print` have in common."""

from protocol.instants import PS_PER_S

DIGITS = 4  # of a length in metres
CLOCK_COLUMNS = ("at_ps", "offset_ps", "offset_sigma_ps", "skew_ppm", "skew_sigma_ppm")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def track_header(dimensions: int, stamped: bool, calibrate: bool) -> list[str]:
    axes = "xyz"[:dimensions]
    header = ["time", "id", *axes, "status", "role"]
    header += [prefix + axis for prefix in ("sigma_", "v", "other_") for axis in axes]
    if stamped:
        header += CLOCK_COLUMNS
    if calibrate:
        header.append("antenna_delay_m")
    return header


def protected(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return "'" + text if text.lstrip("'").startswith(FORMULA_STARTS) else text


def csv_cell(text: str) -> str:
    """Protected, and quoted where it has to be."""
    text = protected(text)
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text


def exact_seconds(time_ps: int) -> str:
    """Decimal seconds with every picosecond, which a float would round away."""
    sign = "-" if time_ps < 0 else ""
    whole, fraction = divmod(abs(time_ps), PS_PER_S)
    decimals = f"{fraction:012}".rstrip("0") or "0"
    return f"{sign}{whole}.{decimals}"
