"""Which of a test's cases `make test` runs."""

import pytest


def quick(count, cases):
    """The first few. The others are left to `make test-system`."""
    return [case if i < count else pytest.param(case, marks=pytest.mark.system) for i, case in enumerate(cases)]
