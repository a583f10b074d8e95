"""What the checks share. A check is a function that raises an `IctalError` at a fault."""

import numpy as np

from ictal.core.messages import IctalError


def require(holds: object, fault: str) -> None:
    """Raise an `IctalError` with the fault and its remedy, unless the condition holds."""
    if not holds:
        raise IctalError(fault)


def alike(found: np.ndarray, expected: np.ndarray, tolerance: float = 0) -> bool:
    """Whether two arrays have one shape, NaN in the same places, and close values."""
    return found.shape == expected.shape and np.allclose(
        found, expected, rtol=tolerance and 1e-5, atol=tolerance, equal_nan=True
    )
