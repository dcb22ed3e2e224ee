"""Read a picture of an arena."""

import warnings

import numpy as np
from PIL import Image, ImageOps

from kinpde.errors import refuse

_MOST_PIXELS = 2**26
_PHOTOMETRIC = 262  # the tag of a TIFF file that says what its values mean
_WHITE_IS_ZERO = 0


def brightness(path: str) -> np.ndarray:
    """Values (x, y) from 0 at the darkest to 1 at the lightest, with y upward.

    Transparent pixels count as white, unless that would leave nothing but white.
    """
    try:
        # Given a path, Pillow maps a plain TIFF into memory, and mislays the rows of a turned one.
        with (
            warnings.catch_warnings(action="ignore"),
            open(path, "rb") as file,
            Image.open(file) as opened,
        ):
            if opened.width * opened.height > _MOST_PIXELS:
                raise ValueError(f"it has more than {_MOST_PIXELS} pixels")
            is_negative = getattr(opened, "tag_v2", {}).get(_PHOTOMETRIC) == _WHITE_IS_ZERO
            picture = ImageOps.exif_transpose(opened)
            if picture.mode[0] in "IF":  # Pillow inverts only pictures of up to eight bits.
                grey = np.asarray(picture, np.float32) * (-1 if is_negative else 1)
            else:
                shade, alpha = np.asarray(picture.convert("RGBA").convert("LA"), np.float32).T / 255
                grey = (alpha * shade + 1 - alpha).T
                grey = grey if np.ptp(grey) > 0.05 or not np.ptp(alpha) else alpha.T
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        reason = getattr(error, "strerror", None) or error
        raise refuse("domain.walls.path", path, f"cannot be read as a picture: {reason}") from None
    low, high = grey.min(), grey.max()
    if not high > low:
        raise refuse("domain.walls.path", path, "is of one shade, so it shows no walls")
    # The two usual shades, and not the extremes, which compression and specks would set.
    middle = (low + high) / 2
    low, high = np.median(grey[grey < middle]), np.median(grey[grey >= middle])
    return np.clip((grey - low) / (high - low), 0, 1)[::-1].T
