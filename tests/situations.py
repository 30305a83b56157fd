"""Models of programs that rely on Newton's method, and ways to tell what a solve did."""

import numpy as np
from models import Program, Reaction, event_count, whole
from scipy import sparse
from scipy.sparse.linalg import spsolve


def second_difference(n):
    return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr")


def newton_step(model, x):
    return -spsolve(sparse.csc_matrix(model.jacobian(x)), model.f(x))


def polish(model, x, steps=12):
    for _ in range(steps):
        x = x + newton_step(model, x)
    return x


def record_iterates(program):
    """A list that holds the iterates of the program's latest solve, its start included."""
    path = []

    def monitor(snes, iteration, norm):
        path[iteration:] = [whole(snes.getSolution())]

    program.snes.setMonitor(monitor)
    return path


def pc_applications():
    """Those of this process so far, nested ones included."""
    return event_count("PCApply")


class HeldPlate(Reaction):
    """A mild reaction, with the points of the edge held at their values by a penalty."""

    def __init__(self, n, penalty, rate=1.0, wind=0.0):
        super().__init__(n, rate, wind)
        self.root, self.springs = 0.1 * (1 + self.X + self.Y**2), penalty * self.edge

    def f(self, u):
        return super().f(u) + self.springs * (u - self.root)

    def jacobian(self, u):
        return super().jacobian(u) + sparse.diags(self.springs)


class Slab:
    """-u″ = load·exp(u/(1 + saturation·u)), whose cool branch ends at a fold.

    With a saturation of 0.2 a hot branch lies beyond the fold, and with 0 nothing does.
    """

    #: No state on the cool branch is hotter than this.
    COOL = 2.6

    def __init__(self, saturation, n=24, load=0.0):
        self.h, self.saturation, self.load = 1 / (n + 1), saturation, load
        self.A, self.start = second_difference(n), np.zeros(n)

    def heat(self, u):
        with np.errstate(all="ignore"):
            return self.h**2 * np.exp(u / (1 + self.saturation * abs(u)))

    def f(self, u):
        return self.A @ u - self.load * self.heat(u)

    def jacobian(self, u):
        slope = self.heat(u) / (1 + self.saturation * abs(u)) ** 2
        return self.A - sparse.diags(self.load * slope)

    def fold(self):
        """The first maximum of the load over the middle's temperature, by shooting outwards."""
        middle = np.linspace(0.5, self.COOL, 400)
        low, high = np.zeros_like(middle), np.full_like(middle, 8.0)
        for _ in range(40):
            load, inner, outer = (low + high) / 2, middle, middle
            for _ in range(len(self.start) // 2):
                inner, outer = outer, 2 * outer - inner - load * self.heat(outer)
            low, high = np.where(outer > 0, load, low), np.where(outer > 0, high, load)
        return low.max()


def near_the_fold(saturation, text, method="GCRO", assembled=True):
    """A program that has followed the slab's cool branch to nine tenths of its limit load."""
    slab = Slab(saturation)
    program, limit = Program(slab, text, method, assembled), slab.fold()
    for part in 0.3, 0.6, 0.9:
        slab.load = part * limit
        assert program.solve().reason > 0
    return program, limit
