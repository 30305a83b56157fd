"""Compiled clients. A test skips where they cannot be built."""

import pytest
from studies import tutorials
from support import need


@pytest.fixture(scope="session")
def build():
    def build_source(source):
        need(tutorials.can_compile(source), "compilers")
        return tutorials.compile_program(source)

    return build_source


@pytest.fixture(scope="session")
def tutorial(build):
    def build_tutorial(name):
        source = tutorials.find(name)
        need(source, "tutorials")
        return build(source)

    return build_tutorial
