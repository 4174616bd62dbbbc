"""The size at which a test runs."""

import pytest


def quick_and_long(name, quick, long):
    """Run a test with one value in "make test" and another in "make soak"."""
    return pytest.mark.parametrize(
        name, [quick, pytest.param(long, marks=pytest.mark.soak)])
