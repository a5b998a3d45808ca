"""Wang's Tables 2 to 5, 10 to 13, 19, 20, 22 and 23."""

import numpy as np

from islandpf.experiments import wang
from islandpf.experiments.runner import Chart, Findings, Line, Runner, Table, with_error

METHODS = wang.DOUBLE + wang.BRANCHING

# By method as above, then by size. Where Tables 3 and 11 disagree, these are from Table 3.
PUBLISHED_ERRORS = {
    wang.TEST: [
        [7.5408, 6.9203, 5.3155, 4.6635],
        [6.6210, 5.9027, 5.2012, 4.6467],
        [6.3037, 5.6543, 5.1858, 4.5144],
        [6.5690, 5.7674, 5.2321, 4.5549],
        [6.2077, 5.5335, 5.1398, 4.5096],
        [4.8211, 4.6056, 4.4185, 4.2046],
        [4.3926, 4.2332, 4.1397, 4.1093],
    ],
    wang.RANGE_ONLY: [
        [53.6267, 48.1276, 47.5782, 46.4845],
        [52.5242, 48.0185, 47.1093, 46.0613],
        [49.5776, 47.8253, 46.6373, 46.0015],
        [51.2376, 48.2155, 47.3729, 46.2636],
        [51.7858, 47.9969, 47.0044, 45.9785],
        [46.7922, 45.9687, 45.5428, 45.0540],
        [45.8054, 45.5855, 45.0531, 44.9357],
    ],
}
PUBLISHED_SECONDS = {
    wang.TEST: [
        [0.0043, 0.0235, 0.1237, 0.6196],
        [0.0031, 0.0160, 0.0892, 0.4513],
        [0.0042, 0.0213, 0.1163, 0.5927],
        [0.0035, 0.0182, 0.0917, 0.4610],
        [0.0030, 0.0157, 0.0792, 0.4066],
        [0.0016, 0.0078, 0.0408, 0.1969],
        [0.0024, 0.0081, 0.0362, 0.1897],
    ],
    wang.RANGE_ONLY: [
        [0.0152, 0.0362, 0.1893, 0.8195],
        [0.0081, 0.0359, 0.1377, 0.7230],
        [0.0123, 0.0373, 0.1591, 0.8519],
        [0.0083, 0.0291, 0.1368, 0.6579],
        [0.0098, 0.0351, 0.1639, 0.8391],
        [0.0035, 0.0108, 0.0512, 0.2513],
        [0.0027, 0.0113, 0.0549, 0.2549],
    ],
}


def run(runner: Runner) -> Findings:
    """Wang's errors and times, with every method on the same paths."""
    paths, sizes, reference = (200, wang.SIZES, 500_000) if runner.full else (40, wang.SIZES[:2], 50_000)
    for problem in wang.PROBLEMS:
        cases = ((problem, path, METHODS, sizes, reference) for path in range(paths))
        figures = np.array(runner.map(problem.title, wang.trial, cases))
        errors, distances = figures[..., wang.ERROR], figures[..., wang.DISTANCE]
        rows = [
            [
                *(size, method, with_error(errors[:, i, j]), f"{PUBLISHED_ERRORS[problem][i][j]:.2f}"),
                with_error(errors[:, i, j] - errors[:, 0, j], errors=1.96) if i else "",
                with_error(distances[:, i, j]),
                f"{1e3 * np.median(figures[:, i, j, wang.SECONDS]):.1f}",
                f"{1e3 * PUBLISHED_SECONDS[problem][i][j]:.1f}",
            ]
            for j, size in enumerate(sizes)
            for i, method in enumerate(METHODS)
        ]
        name = f"errors-{problem.title.lower().replace(' ', '-')}"
        yield Table(
            name,
            f"{problem.title}: {paths} shared paths",
            ["particles", "method", "error", "published", "less bootstrap's", "from reference", "ms", "published ms"],
            rows,
            "Errors and distances have their standard errors; the paired difference has its 95% interval. "
            + (
                "The reference is exact, by symmetry."
                if problem.symmetric
                else f"The reference has {reference:,} particles."
            ),
        )
        panels = {
            title: [Line(method, sizes, values[:, i].mean(axis=0)) for i, method in enumerate(METHODS)]
            for title, values in (("error", errors), ("distance from the reference", distances))
        }
        yield Chart(name, problem.title, "particles", panels, "x")
