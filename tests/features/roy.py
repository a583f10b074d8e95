"""The two feature methods of Roy et al. (2020), a window at a time and with no care for speed."""

import numpy as np
from scipy import signal, stats


def method_one(window, f_max, seconds):
    sizes = np.abs(np.fft.rfft(window, axis=1))[:, 1 : f_max * seconds + 1]
    sizes[sizes == 0] = sizes[sizes > 0].min() / 10
    return np.log10(sizes)


def likeness(rows):
    rows = np.nan_to_num(stats.zscore(rows, axis=0))
    for row in rows:
        if not row.any():
            row[-1] += 1e-5
    matrix = np.corrcoef(rows)
    above = [matrix[i, j] for i in range(len(rows)) for j in range(i + 1, len(rows))]
    return [*above, *sorted(np.abs(np.linalg.eigvals(matrix)))]


def method_two(window, f_max, seconds, form):
    spectra = method_one(window, f_max, seconds)
    if form == "paper":
        return np.array(likeness(spectra))
    if window.shape[1] > 250:
        window = signal.resample(window, 250, axis=1)
    return np.array([*likeness(window), *likeness(spectra), *spectra.ravel()])
