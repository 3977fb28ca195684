import numpy as np

GRID = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6])


def quantize(x):  # x has a row of 32 values for each block.
    exponent = np.floor(np.log2(abs(x).max(1, keepdims=True))).astype(float) - 2
    scale = 2.0 ** np.clip(exponent, -127, 127)
    steps = np.searchsorted((GRID[1:] + GRID[:-1]) / 2, abs(x / scale), "right")
    return np.copysign(GRID[steps], x) * scale
