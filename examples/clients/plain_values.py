"""Observations as plain Python values, for two venvs whose NumPys cannot read each other's pickles."""

import numpy as np


def plain(value):
    if isinstance(value, np.ndarray):
        return {"array": value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def rich(value):
    if isinstance(value, dict) and "dtype" in value:
        return np.array(value["array"], value["dtype"])
    if isinstance(value, dict):
        return {key: rich(part) for key, part in value.items()}
    return list(map(rich, value)) if isinstance(value, list) else value
