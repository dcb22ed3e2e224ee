"""The macroscopic solver against Vicsek_macro."""

from argparse import Namespace

from benchmarks.peers import fortran_step
from benchmarks.timing import report, seconds, stepper
from kinpde.verify.harness import build


def run(options: Namespace) -> None:
    roe = {"solver.flux": "roe", "solver.order": 1}
    first, second, large = seconds(*(
        stepper(build("periodic_wave", "macro", {"domain.cells": [cells] * 2, **changes}))
        for cells, changes in ((400, roe), (400, {}), (1265, roe))
    ))  # fmt: skip
    report("400² cells, first-order Roe, a step per cell", 1e9 * first / 400**2, "ns")
    report("400² cells, the default scheme, a step per cell", 1e9 * second / 400**2, "ns")
    report("  Roe's cost per cell at ten times the size", large / first / (1265 / 400) ** 2, "×")
    plain, law = seconds(*(
        stepper(build("periodic_wave", "macro", {"domain.cells": [400] * 2, "model.rate": rate}))
        for rate in (1.0, "2/(1 + density)")
    ))  # fmt: skip
    report("  a step under a formula law, over the plain one", law / plain, "×")
    if options.vicsek_macro:
        grid = {3: 10, 4: 10, 5: 0.025, 6: 0.025, 8: 0.01, 9: 1, 10: 1, 13: "F"}
        peer = fortran_step(
            options.vicsek_macro, "PARAMETER_2D.txt", lambda n: {**grid, 7: n / 100}, 20
        )
        report("  Roe faster than Vicsek_macro", peer / first, "×", at_least=40)
        report("  the default, faster than Vicsek_macro", peer / second, "×", at_least=60)
