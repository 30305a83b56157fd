"""Which libraries count as a tuned BLAS, and that ours runs on one thread."""

from types import SimpleNamespace

import numpy as np
import pytest

from snes_nlkrylov.krylov import machine

CONTROLS = {
    "OpenBLAS": ("openblas_get_num_threads", "openblas_set_num_threads"),
    "wheel": ("scipy_openblas_get_num_threads64_", "scipy_openblas_set_num_threads64_"),
    "BLIS": ("bli_thread_get_num_threads", "bli_thread_set_num_threads"),
    "FlexiBLAS": ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
    "MKL": ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads_Local"),
}


def pretend(monkeypatch, name, threads):
    """Returns every thread count that the library has had."""
    counts = [threads]

    def put(count):
        counts.append(getattr(count, "value", count))
        return counts[-2] if name == "MKL" else None

    library = SimpleNamespace(**dict(zip(CONTROLS[name], (lambda: counts[-1], put))))
    monkeypatch.setattr(machine, "_threads", machine._find_threads(library))
    return counts


@pytest.mark.parametrize("name", CONTROLS)
def test_threads_are_taken_away_and_given_back(monkeypatch, name):
    counts, dot = pretend(monkeypatch, name, 4), machine.serial_dot()
    assert dot(np.ones(3), np.ones(3)) == 3
    with pytest.raises(ValueError):
        dot(np.ones(3), np.ones(2))
    assert counts == [4, 1, 4, 1, 4]


@pytest.mark.parametrize("threads", [1, -1])
def test_a_serial_library_is_left_alone(monkeypatch, threads):
    counts = pretend(monkeypatch, "BLIS", threads)
    machine.serial_dot()(np.ones(3), np.ones(3))
    assert counts == [threads]


def test_the_reference_blas_is_not_tuned():
    assert machine._find_threads(SimpleNamespace(cblas_dgemv=None)) is None


@pytest.mark.skipif(not machine.IS_FAST, reason="NumPy has no tuned BLAS")
def test_the_installed_library_obeys():
    threads, seen = machine._threads, []

    class Operand:
        def __array__(self, dtype=None, copy=None):
            seen.append(threads.get())
            return np.ones(3)

    original = threads.swap(2)
    try:
        before = threads.get()  # a serial build stays at 1
        assert machine.serial_dot()(np.ones(3), Operand()) == 3
        assert max(seen) <= 1 and threads.get() == before
    finally:
        threads.swap(original)
