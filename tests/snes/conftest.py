"""What an application may expect of any SNES. The truth is what newtonls does."""

import pytest
from support import bratu, newton_root


@pytest.fixture(scope="module")
def root():
    return newton_root(bratu())
