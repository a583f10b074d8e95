"""Units: the day, and voltages in the spellings that files use."""

import re

DAY_S = 86400

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}
# The micro sign, Greek mu, and what they become when read in the wrong code page.
_PREFIXES |= dict.fromkeys(("u", "micro", "mc", "µ", "μ", "âµ", "î¼", "æ", "ƒê"), 1.0)


def microvolts_per(unit: str) -> float | None:
    """Return the microvolts in one `unit`, or None if it is blank or not a voltage."""
    match = re.fullmatch(r"(.*?)\s*v(olts?)?", unit.strip(" []()").lower())
    return _PREFIXES.get(match[1]) if match else None
