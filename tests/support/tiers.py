"""Which of a test's cases `make test` runs."""

import pytest


def quick(count, cases, spread=False):
    """The first few. The others are left to `make test-system`. With `spread`, a case holds several arguments."""
    return [
        pytest.param(*(case if spread else [case]), marks=[pytest.mark.system] * (number >= count))
        for number, case in enumerate(cases)
    ]
