"""Where an animal stands, from the body parts that a pose tracker has found."""

import numpy as np


def centres(places: np.ndarray) -> np.ndarray:
    """The mean (frame, axis) of all parts (frame, part, axis), also where some of them are NaN.

    The mean of only those that are seen would jump whenever one drops out. So the shape that the
    body has in the nearest complete frame is turned and shifted onto them, and its centre counts.
    """
    seen = np.isfinite(places).all(axis=2)
    parts = np.argsort(-seen.sum(axis=0), kind="stable")
    # Parts that are never seen together with the commoner ones have no known place on the body.
    together = np.logical_and.accumulate(seen[:, parts], axis=1).any(axis=0)
    if not together.any():
        return np.full((len(places), places.shape[2]), np.nan)
    places = places[:, parts[together]]
    seen = seen[:, parts[together]]
    complete = np.flatnonzero(seen.all(axis=1))
    nearest = complete[np.searchsorted((complete[1:] + complete[:-1]) / 2, np.arange(len(places)))]
    shape = places[nearest] - places[nearest].mean(axis=1, keepdims=True)
    counts = np.where(seen.any(axis=1), seen.sum(axis=1), np.nan)[:, None]
    middle = np.where(seen[..., None], places, 0).sum(axis=1) / counts
    offset = np.where(seen[..., None], shape, 0).sum(axis=1) / counts
    # The best turn in the plane is the argument of Σ now · conj(then), in complex numbers.
    now = _complex(places - middle[:, None])
    then = _complex(shape - offset[:, None])
    turn = np.exp(1j * np.angle(np.where(seen, now * then.conj(), 0).sum(axis=1) + 1e-300))
    turned = _complex(offset) * turn
    offset[:, 0] = turned.real
    offset[:, 1] = turned.imag
    return middle - offset


def _complex(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., 0] + 1j * vectors[..., 1]
