"""A solve ends with an accurate step from a new Jacobian, and then evaluates the residual."""

import numpy as np
import pytest
from models import FULL_STEPS, LU, PCS, Model, Program, Reaction, error, whole
from scipy import sparse
from scipy.optimize import brentq
from situations import HeldPlate, newton_step, polish, second_difference
from support import Reason

pytestmark = pytest.mark.mpi

every_pc = pytest.mark.parametrize("pc", PCS.values(), ids=PCS)


def assert_reached_by_newton(model, assemblies, x):
    """A Jacobian at x itself, which is left for adjoints, made no step."""
    earlier = [point for point in assemblies if not np.array_equal(point, x)]
    assert earlier, "the solve made no Jacobian"
    step = newton_step(model, earlier[-1])
    assert np.linalg.norm(x - earlier[-1] - step) <= 0.01 * np.linalg.norm(step) + 1e-12


@every_pc
def test_the_last_step_is_newtons_although_the_old_matrix_would_do(pc):
    model = Reaction(8)
    program = Program(model, f"{pc} {FULL_STEPS} -snes_rtol 1e-6")
    for _ in range(5):
        program.assemblies.clear()
        program.solve().assert_solved(1e-4)
        assert_reached_by_newton(model, program.assemblies, program.x)
        assert np.array_equal(program.residuals[-1], program.x)
        model.root = 1.01 * model.root


@every_pc
def test_an_own_test_sees_only_points_that_newtons_step_reached(pc):
    model, seen = Reaction(8), []
    program = Program(model, f"{pc} {FULL_STEPS}")

    def test(snes, iteration, norms):
        if iteration:
            seen.append((list(program.assemblies), whole(snes.getSolution())))
        return Reason.CONVERGED_FNORM_ABS if norms[2] < 1e-8 else 0

    program.snes.setConvergenceTest(test)
    for _ in range(3):
        program.assemblies.clear(), seen.clear()
        program.solve().assert_solved()
        for assemblies, x in seen:
            assert_reached_by_newton(model, assemblies, x)
        model.root = 1.05 * model.root


@pytest.mark.parametrize("pc", [LU, PCS["ilu"]], ids=["lu", "ilu"])
def test_a_jacobian_callback_that_changes_the_residual(pc):
    """A thermostat reads the middle of a rod, and is brought up to date with each Jacobian."""
    n, reading, power = 21, 0.0, 0.0
    A = second_difference(n) * (n + 1) ** 2
    shape = np.linalg.solve(A.toarray(), np.ones(n))
    model = Model(
        lambda u: A @ np.sinh(u) - power * np.exp(-0.3 * reading),
        lambda u: A @ sparse.diags(np.cosh(u)),
        np.zeros(n),
    )

    def read_thermostat():
        nonlocal reading
        reading = program.assemblies[-1][n // 2]

    def state(reading):
        return np.arcsinh(power * np.exp(-0.3 * reading) * shape)

    program = Program(model, f"{pc} {FULL_STEPS}")
    program.after_assembly = read_thermostat
    for power in 2.0, 3.0, 4.0, 5.0:  # noqa: B007
        model.root = state(brentq(lambda r: state(r)[n // 2] - r, 0, 5, xtol=1e-14))
        # Newton's own last residual is one reading behind, which leaves this much.
        program.solve().assert_solved(1e-4)


class Diode:
    """Drift and diffusion across a junction. A point holds the potential, electrons and holes.

    The current is carried by minorities of 1e-12, which no norm of x or f can see.
    """

    POINTS, INTRINSIC = 40, 1e-6

    def __init__(self):
        self.doping, self.bias = np.sign(np.linspace(-1, 1, self.POINTS)), 0.0
        level = np.arcsinh(self.doping / (2 * self.INTRINSIC))
        self.neutral = np.c_[level, self.INTRINSIC * np.exp(np.c_[level, -level])]
        self.start = self.neutral.ravel()
        self.pattern = sparse.kron(second_difference(self.POINTS), np.ones((3, 3))).nonzero()

    def flux(self, potential, density):
        """Scharfetter and Gummel's, as a central difference with fitted diffusion."""
        drop = np.diff(potential) / 2
        is_flat = abs(drop) < 1e-5
        fitted = np.where(is_flat, 1 + drop**2 / 3, drop / np.tanh(drop + is_flat))
        up, down = density[1:] * (fitted - drop), density[:-1] * (fitted + drop)
        return self.POINTS * (up - down)

    def current(self, x):
        potential, electrons, holes = x.reshape(-1, 3).T
        return self.flux(potential, electrons)[0] - self.flux(-potential, holes)[-1]

    def f(self, x):
        potential, electrons, holes = x.reshape(-1, 3).T
        out = x.reshape(-1, 3) - self.neutral
        out[0, 0] -= self.bias
        excess = electrons * holes - self.INTRINSIC**2
        recombined = (excess / (electrons + holes + 2 * self.INTRINSIC))[1:-1]
        out[1:-1, 0] = (electrons - holes - self.doping)[1:-1] - 3 * np.diff(potential, 2)
        out[1:-1, 1] = recombined - self.POINTS * np.diff(self.flux(potential, electrons))
        out[1:-1, 2] = recombined - self.POINTS * np.diff(self.flux(-potential, holes))
        return out.ravel()

    def jacobian(self, x):
        """By complex steps, for every ninth unknown at once."""
        images = np.array([self.f(x + 1e-40j * (np.arange(len(x)) % 9 == k)) for k in range(9)])
        rows, columns = self.pattern
        return sparse.csr_matrix((1e40 * images.imag[columns % 9, rows], self.pattern))


def test_a_diodes_current():
    diode = Diode()
    program = Program(diode, f"{LU} {FULL_STEPS}").solve()
    for diode.bias in 2.0 * np.arange(1, 9):
        assert program.solve().reason > 0
        truth = diode.current(polish(diode, program.x, 4))
        assert diode.current(program.x) == pytest.approx(truth, rel=1e-3, abs=0)


@every_pc
@pytest.mark.parametrize("has_own_test", [False, True], ids=["default-test", "own-test"])
def test_penalty_rows_do_not_hide_the_interior(pc, has_own_test):
    """Any step that mends the edge passes the test, but must be as good as Newton's first."""
    model = HeldPlate(20, 1e8)
    program = Program(model, pc if has_own_test else f"{pc} -snes_rtol 1e-5")
    enough = 1e-5 * np.linalg.norm(model.f(model.start))
    if has_own_test:
        program.snes.setConvergenceTest(
            lambda snes, i, norms: Reason.CONVERGED_FNORM_RELATIVE * (norms[2] < enough)
        )
    program.solve().assert_solved(1.5 * error(polish(model, model.start, 1), model.root))


def test_a_penalty_that_is_released_leaves_no_stale_factors():
    """On the old factors the released unknown cannot move, and M⁻¹f says that it need not."""
    model = Reaction(8)
    program = Program(model, LU)
    model.rows = np.where(np.arange(64) == 27, 1e12, 1.0)
    program.solve().assert_solved(1e-3)
    model.rows, model.root = 1.0, 1.1 * model.root
    program.solve()
    assert program.reason > 0 and error(program.x, model.root) < 1e-7


def test_an_adjoint_finds_the_last_jacobian():
    model = Reaction(8, wind=0.5)
    program = Program(model, f"{LU} -snes_rtol 1e-10")
    for _ in range(3):
        program.solve().assert_solved()
        assert program.adjoint_error() < 1e-4
        model.root = 1.1 * model.root
