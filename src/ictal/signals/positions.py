"""Where electrodes lie, on a unit sphere: x to the right, y to the nose and z up."""

import re

import numpy as np

# For each row of the 10-10 system: how far round the equator from the nose its outer electrodes
# (7 and 8) lie, and how far forward of the vertex its middle one, in degrees.
_ROWS = {
    **{"AF": (36, 67.5), "F": (54, 45), "FC": (72, 22.5), "FT": (72, 22.5), "C": (90, 0)},
    **{"T": (90, 0), "CP": (108, -22.5), "TP": (108, -22.5), "P": (126, -45), "PO": (144, -67.5)},
}
_POLES = {"Fp": 1, "O": -1}
_STEP = np.radians(22.5)
# Tang et al. (ICLR 2022) place these about a hundredth away from the even division of their row.
_QUOTED = {"F": (0.5489, 0.6717, 0.4975), "P": (0.5489, -0.6717, 0.4975)}


def position(name: str) -> np.ndarray | None:
    """Locate an electrode of the 10-10 system, or the middle of a pair of them."""
    ends = [_electrode(end) for end in name.split("-")]
    total = sum(end for end in ends if end is not None)
    if any(end is None for end in ends) or np.linalg.norm(total) < 1e-6:
        return None
    return np.asarray(total / np.linalg.norm(total))


def _electrode(name: str) -> np.ndarray | None:
    if not (match := re.fullmatch(r"([A-Za-z]+?)(z|10|[1-9])", name)):
        return None
    row, number = match[1], 0 if match[2] == "z" else int(match[2])
    column, side = (number + 1) // 2, np.array([-1 if number % 2 else 1, 1, 1])
    if row in _POLES and column <= 1:
        turn = np.radians(18 * column)
        return side * (np.sin(turn), _POLES[row] * np.cos(turn), 0)
    if row not in _ROWS:
        return None
    if column == 2 and row in _QUOTED:
        return side * _QUOTED[row]
    around, forward = np.radians(_ROWS[row])
    outer = np.array([np.sin(around), np.cos(around), 0])
    if column == 5:
        return side * (outer * np.cos(_STEP) - (0, 0, np.sin(_STEP)))
    # A row is the arc through its middle and outer electrodes, cut into equal parts.
    middle = np.array([0, np.sin(forward), np.cos(forward)])
    rise = middle - outer * (0, 1, 0)
    height = np.linalg.norm(rise)
    radius = (outer[0] ** 2 + height**2) / (2 * height)
    angle = np.arccos(1 - height / radius) * column / 4
    drop = radius * (1 - np.cos(angle)) * rise / height
    return side * (middle - drop + (radius * np.sin(angle), 0, 0))
