"""A notice for a run that would take too many steps, with the key that makes them short."""

import math
from collections.abc import Iterator

from kinpde.core.splitting import Solver
from kinpde.errors import NoticeText
from kinpde.models.problem import Problem
from kinpde.schemes import Recipe

_MANY = 1e8
_FAR = math.log(100)


def too_many_steps(problem: Problem, recipe: Recipe, solver: Solver) -> Iterator[NoticeText]:
    """It goes by the longest step that the solver now allows."""
    step = solver.max_dt
    end = problem.frames()[-1] if problem.time else 0.0
    if end > _MANY * step:
        times = _time_scales(problem, recipe)
        distances = {key: abs(math.log(time / step)) for key, time in times.items()}
        # A formula is to blame if no number comes near.
        distances = {key: _FAR if math.isnan(d) else d for key, d in distances.items()}
        key = min(distances, key=distances.__getitem__, default="the model")
        yield NoticeText(
            "many_steps",
            f"{key} makes the step {step:.2g}, so time.end = {end:g} is {end / step:.1e} steps "
            "away; change one of the two, or expect a very long run",
        )


def _time_scales(problem: Problem, recipe: Recipe) -> dict[str, float]:
    """Roughly the step that each key would set by itself."""
    if given := getattr(recipe, "dt", None):
        return {"solver.dt": given}
    model = problem.model
    times = {"model.dt": getattr(model, "dt", 0), "model.epsilon": getattr(model, "epsilon", 0)}
    if recipe.level == "macro" or getattr(recipe, "collision", "") == "exponential":
        del times["model.epsilon"]
    if recipe.level == "particle":
        length = times["model.radius"] = getattr(model, "radius", None) or 0
    else:
        length = times["domain.cells"] = min(problem.domain.spacing, default=0)
        times["solver.cfl"] = length * getattr(recipe, "cfl", 1)
        times["solver.max_speed"] = length / getattr(recipe, "max_speed", math.inf)
    for term in model.terms:
        for use in term.uses():
            if not use.key.startswith("model.") or use.key == "model.name":
                continue
            if isinstance(use.value, float) and use.value:
                scale = length if term.role == "flight" else getattr(model, "epsilon", 1)
                times[use.key] = scale / abs(use.value)
            elif term.role != "source" and use.key != "model.symmetry":
                times.setdefault(use.key, math.nan)  # Only the run knows a formula's size.
    return {key: time for key, time in times.items() if time != 0}
