"""Data that are usable but probably not what was meant."""

from dataclasses import replace

import numpy as np

from kinpde.domain.box import Domain
from kinpde.errors import InputError, NoticeText
from kinpde.initial.readers.table import Report
from kinpde.initial.start import Fields, Sample, random_source, unit_vectors, with_components
from kinpde.models.problem import Problem


def examined(
    start: Fields | Sample, problem: Problem, report: Report, unwrapped: bool = False
) -> Fields | Sample:
    """The start, with headings for agents at rest. Doubts go into the report."""
    steers = problem.model.family != "swarm"
    if isinstance(start, Fields):
        largest = np.hypot.reduce(start.heading, axis=-1, initial=0).max()
        if steers and start.measured and largest > 1 + 1e-3:
            report.notices.append(
                NoticeText(
                    "flux_lowered",
                    f"the flux is up to {largest:.3g} times the density, and was cut down to it; "
                    "divide it by the agents' speed, or give an angle",
                )
            )
        if getattr(problem.initial, "mass", None):
            report.notices.append(
                NoticeText(
                    "unused_key",
                    "initial.mass is the total of given agents, and was not used, since this run "
                    "starts from fields with a mass of their own",
                )
            )
        return start
    _check_places(start.position, problem.domain, report, unwrapped)
    resting = ~with_components(start.velocity, problem.components).any(axis=1)
    if not (steers and resting.any()):
        return start
    report.notices.append(
        NoticeText(
            "random_headings",
            f"{resting.sum()} of {resting.size} agents have no direction, and got seeded random "
            "ones; give them velocities, or set initial.angle",
        )
    )
    velocity, angle = (
        with_components(start.velocity, problem.components),
        getattr(problem.initial, "angle", None),
    )
    velocity[resting] = random_source(problem.seed, 4).standard_normal(
        (resting.sum(), problem.components)
    )
    if angle is not None:
        velocity[resting] = with_components(unit_vectors(angle), problem.components)
        report.notices.pop()
    return replace(start, velocity=velocity)


def _check_places(position: np.ndarray, domain: Domain, report: Report, unwrapped: bool) -> None:
    for axis, (low, side) in enumerate(zip(domain.lower, domain.sides, strict=True)):
        x, name = position[:, axis], domain.axes[axis]
        beyond = np.abs((x - low) / side - 0.5) - 0.5  # in lengths of the box
        if not (outside := beyond > 1e-12).any() or (unwrapped and domain.wraps(axis)):
            continue
        row = int(beyond.argmax())
        where = f"{name} = {x[row]:g}, outside [{low:g}, {low + side:g}]"
        if not (domain.wraps(axis) or domain.boundary[axis] == "unbounded"):
            raise InputError(
                f"particle {row} has {where}, and so is outside the domain; if the file has other "
                "units, set initial.scale"
            )
        if outside.mean() > 0.5 or (domain.wraps(axis) and beyond[row] > 0.1):
            fate = "were wrapped into the box" if domain.wraps(axis) else "lie off the grid"
            report.notices.append(
                NoticeText(
                    "outside_the_box",
                    f"agents reach {where}, and {fate}; if the file has other units, set "
                    "initial.scale",
                )
            )
            return
