"""The features of a problem, and sets of problems that hold every pair of them."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

Features = dict[str, str]
Level = tuple[str, str]  # a factor, and one of its levels

_SIDES = ("periodic", "reflect", "diffuse", "outflow", "absorb", "inflow", "door", "own")
_FORMULAS = ("place", "time", "density", "flux")
# A problem has one level of each factor. The first level is the plain one.
FACTORS: dict[str, tuple[str, ...]] = {
    "axes": ("2", "0", "1", "3"),
    "components": ("2", "3"),
    "model": ("vicsek", "ptwa"),
    "rate": ("one", "zero", "number", "threshold", *_FORMULAS),
    "sigma": ("number", *_FORMULAS),
    "speed": ("one", "number", *_FORMULAS),
    "spelling": ("text", "function"),
    "symmetry": ("polar", "nematic"),
    "spin": ("none", "number"),
    "tumble": ("none", "number"),
    "potential": ("none", "disk", "place", "time", "walls"),
    "epsilon": ("one", "small", "zero"),
    "nonlocal": ("no", "yes"),
    "x_low": _SIDES,
    "x_high": ("same", "reflect", "diffuse", "outflow", "absorb", "inflow"),
    "y_low": _SIDES,
    "y_high": ("same", "reflect"),
    "z": ("periodic", "reflect", "diffuse", "absorb"),
    "walls": ("none", "arena", "pillar", "rough"),
    "operator": ("none", "idle", "active"),
    "drive": ("run", "set", "resume"),
    "ranks": ("1", "2"),
    "oracle": ("spelling", "mirror", "rotation", "rescaling", "steady", "scales", "halving"),
}
PLAIN: Features = {factor: levels[0] for factor, levels in FACTORS.items()}
# Some features occur only with others, such as a third side with a third axis.
_SETTINGS: list[Features] = [
    {},
    {"x_low": "reflect"},
    {"axes": "3", "components": "3"},
    {"axes": "3", "components": "3", "x_low": "reflect"},
]
_NEEDS: dict[str, Features] = {
    "x_high": {"x_low": "reflect"},
    "y_high": {"y_low": "reflect"},
    "spelling": {"sigma": "density"},
}

_TRIED_AT_RANDOM = 12  # factors

Accepts = Callable[[Features], bool]


def covering(accepts: Accepts, seed: int) -> Iterator[Features]:
    """Problems that hold every accepted pair of levels, chosen greedily.

    The method is that of Cohen, Dalal, Fredman and Patton, "The AETG system: an approach to testing
    based on combinatorial design".
    """
    rng = np.random.default_rng(seed)
    levels = [(factor, level) for factor in FACTORS for level in FACTORS[factor]]
    levels = [level for level in levels if simplest(accepts, level)]
    pairs = [pair for pair in itertools.combinations(levels, 2) if pair[0][0] != pair[1][0]]
    missing = set(map(frozenset, pairs))
    for number in rng.permutation(len(pairs)):
        pair = pairs[number]
        if frozenset(pair) in missing and (features := simplest(accepts, *pair)):
            features = _filled(accepts, features, dict(pair), missing, rng)
            missing -= set(map(frozenset, itertools.combinations(features.items(), 2)))
            yield features


def at_random(accepts: Accepts, seed: int) -> Features:
    """One problem with a handful of features, so that none drowns the fault of another."""
    rng = np.random.default_rng(seed)
    features = None
    while not features:
        features = simplest(accepts, ("oracle", str(rng.choice(FACTORS["oracle"]))))
    factors = [factor for factor in FACTORS if factor != "oracle"]
    if rng.random() < 0.5:  # Lines are the quickest to solve.
        features = features | {"axes": "1"}
    for factor in rng.permutation(factors)[:_TRIED_AT_RANDOM].tolist():
        changed = features | {factor: str(rng.choice(FACTORS[factor]))}
        if changed != features and accepts(changed):
            features = changed
    return features


def simplest(accepts: Accepts, *levels: Level) -> Features | None:
    """A problem with these levels and little else, if there is one."""
    return next(filter(accepts, _candidates(dict(levels))), None)


def _candidates(wanted: Features) -> Iterator[Features]:
    needs: Features = {}
    for factor, level in wanted.items():
        if level != PLAIN[factor]:
            needs |= _NEEDS.get(factor, {})
    if wanted.get("oracle") == "steady":
        needs |= {"rate": "zero"}
    fluxes = ["no", "yes"] if wanted.get("oracle") == "scales" else ["no"]
    for setting, felt in itertools.product(_SETTINGS, fluxes):
        yield PLAIN | {"oracle": "mirror", "nonlocal": felt} | setting | needs | wanted
    if "spelling" in needs.keys() | wanted.keys():
        yield PLAIN | {"oracle": "mirror", "x_low": "door"} | wanted


def _filled(
    accepts: Accepts,
    features: Features,
    fixed: Features,
    missing: set[frozenset[Level]],
    rng: np.random.Generator,
) -> Features:
    """Give each other factor, in a random order, the accepted level that adds most pairs.

    The plain level wins a tie, since it is the quickest to solve.
    """
    for factor in rng.permutation([factor for factor in FACTORS if factor not in fixed]).tolist():
        others = [level for level in features.items() if level[0] != factor]
        gains = {
            level: sum(frozenset([(factor, level), other]) in missing for other in others)
            + (1 - 1e-9 if level == PLAIN[factor] and factor != "oracle" else rng.random())
            for level in FACTORS[factor]
        }
        for level in sorted(gains, key=gains.__getitem__, reverse=True):
            if level == features[factor] or accepts(features | {factor: level}):
                features = features | {factor: level}
                break
    return features
