"""What single agents do over time."""

from collections.abc import Iterable

from kinpde.errors import InputError
from kinpde.post.observables.lags import DOT_PRODUCT, SQUARED_DISTANCE, Curve, Pairing, over_lags
from kinpde.post.observables.observable import Observable
from kinpde.post.observables.paths import Paths, paths, unwrapped
from kinpde.post.observables.window import Window


def msd(window: Window) -> Observable:
    """⟨|x(t + τ) − x(t)|²⟩ along the domain's axes, followed across periodic sides."""
    found = _curve(window, unwrapped(window), "position", SQUARED_DISTANCE)
    return Observable("msd", *found, {}, ("lag $τ$", "mean square displacement"), True)


def velocity_autocorrelation(window: Window) -> Observable:
    """⟨v(t + τ) · v(t)⟩."""
    found = _curve(window, paths(window, ["velocity"]), "velocity", DOT_PRODUCT)
    return Observable(window.name, *found, {}, ("lag $τ$", r"$⟨v(t + τ) \cdot v(t)⟩$"))


def _curve(window: Window, blocks: Iterable[Paths], name: str, pairing: Pairing) -> Curve:
    origin = window.result.origin
    if not window.result.attrs.get("tracked", 1):
        raise InputError(f"{origin}: {window.name} needs agents with identities")
    found = over_lags(blocks, name, window.result.time, window.stored(2), pairing)
    if not len(found.lag):
        raise InputError(f"{origin}: no agent has what {window.name} needs")
    return found
