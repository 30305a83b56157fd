"""Every private field of PETSc's objects that we use, what it is for, and how it is found."""

import functools
import os
from contextlib import ExitStack
from ctypes import c_int64, c_uint8, c_void_p, string_at
from types import SimpleNamespace

from petsc4py import PETSc

from .callbacks import without_traps
from .calls import Int, Real, UnknownPetsc, address, call, has, needed_names
from .fields import Field, Scratch

#: The solves that find a field are not the application's, so -log_view must not count them.
_UNLOGGED = "SNESSolve SNESFunctionEval SNESJacobianEval KSPSolve KSPSetUp PCSetUp PCApply"


class Layout:
    """Where the fields that a solve may need lie, in this build of PETSc."""

    def __init__(self) -> None:
        # The size is 2, so that no count of entries is taken for a flag.
        matrix = PETSc.Mat().createAIJ(2, csr=([0, 1, 2], [0, 1], [1, 1]), comm=PETSc.COMM_SELF)
        x, b = matrix.createVecs()
        b.set(1.0)
        with ExitStack() as stack:
            for event in map(PETSc.Log.Event, _UNLOGGED.split()):
                event.deactivate()
                stack.callback(event.activate)
            self._find_in_snes(matrix, x, b)
            self._find_in_ksp(matrix, x, b)
            self._find_in_pc(matrix)
            self._find_solves(matrix, x, b)
        for obj in matrix, x, b:
            obj.destroy()

    def _find_in_snes(self, matrix: PETSc.Mat, x: PETSc.Vec, b: PETSc.Vec) -> None:
        snes, f, pair = Scratch(PETSc.SNES), x.duplicate(), (matrix, matrix.copy())
        #: The counts and the norms that a loop in Python must leave, as Newton's loop does.
        self.linear_iterations = snes.behind_getter("SNESGetLinearSolveIterations", Int)
        self.linear_failures = snes.behind_getter("SNESGetLinearSolveFailures", Int)
        self.step_failures = snes.behind_getter("SNESGetNonlinearStepFailures", Int)
        self.solution_norm = snes.behind_getter("SNESGetSolutionNorm", Real)
        self.update_norm = snes.behind_getter("SNESGetUpdateNorm", Real)
        #: The convergence test, which shows whether the application has its own.
        self.test = snes.behind_setter("SNESSetConvergenceTest", ..., None, None)
        #: The Jacobian that a line search multiplies by. We lend it ours.
        self.operator = snes.behind_setter("SNESSetJacobian", ..., None, None, None, to=pair)
        #: The update hook, through which our code enters Newton's loop.
        self.update_hook = snes.behind_setter("SNESSetUpdate", ...)
        #: The flags by which a callback rejects a point.
        self.function_domain_error = snes.behind_flag("SNESSetFunctionDomainError")
        self.jacobian_domain_error = snes.behind_flag("SNESSetJacobianDomainError")
        #: The residual's vector, which a reset empties; and whether it holds the start's residual.
        self.function_vector = snes.behind_setter("SNESSetFunction", ..., None, None, to=(x, f))
        self.has_initial_function = snes.behind_flag("SNESSetInitialFunction", x)
        snes.obj.setType("vinewtonrsls")
        #: The bounds, which only a VI type reads: their callback, their flag and their vectors.
        self.bounds_callback = snes.behind_setter("SNESVISetComputeVariableBounds", ...)
        self.bounds_are_given = snes.behind_flag("SNESVISetVariableBounds", f, f)
        self.bounds = [
            snes.behind_setter("SNESVISetVariableBounds", *arguments, to=(x, b))
            for arguments in ((..., f), (f, ...))
        ]
        for obj in snes.obj, f, pair[1]:
            obj.destroy()

    def _find_in_ksp(self, matrix: PETSc.Mat, x: PETSc.Vec, b: PETSc.Vec) -> None:
        ksp = Scratch(PETSc.KSP)

        def set_monitors(count: int) -> None:
            call("KSPMonitorCancel", ksp.obj)
            for mark in range(1, count + 1):
                call("KSPMonitorSet", ksp.obj, c_void_p(mark), None, None)

        #: The count to which our solves add, since programs hold it against the SNES's.
        self.total_iterations = ksp.behind_getter("KSPGetTotalIterations", Int)
        #: The hooks around a solve, which may change the system.
        self.ksp_hooks = [ksp.behind_setter(f"KSPSet{w}Solve", ..., None) for w in ("Pre", "Post")]
        #: The number of monitors. A cancelled one leaves its pointer behind.
        self.ksp_monitors = ksp.behind("KSPMonitorSet", set_monitors, Int, (3, 4))
        #: The flag that has a KSP's own set-up called for each new matrix, before the PC's.
        self.sets_up_for_new_matrix = _flag_of_chebyshev(matrix, x, b)
        ksp.obj.setType("preonly")
        #: What a monitor calls for the iterate and its residual, which only the method knows.
        self.build_solution, self.build_residual = (
            Field(c_void_p, ksp.offsets(c_void_p, address(name)), name)
            for name in ("KSPBuildSolutionDefault", "KSPBuildResidualDefault")
        )
        ksp.obj.destroy()

    def _find_in_pc(self, matrix: PETSc.Mat) -> None:
        pc = Scratch(PETSc.PC)

        def set_up_at(state: int) -> None:
            matrix.stateSet(state)
            pc.obj.setUp()

        pc.obj.setType("shell")
        #: The hooks around a solve, which may change the system.
        self.pc_hooks = [pc.behind_wrapper(f"PCShellSet{when}Solve") for when in ("Pre", "Post")]
        pc.obj.setType("none")
        pc.obj.setOperators(matrix)
        #: The state of its matrix at its last set-up, and whether it is set up.
        self.set_up_state = pc.behind("PCSetUp", set_up_at, c_int64, (123456, 654321))
        # Any byte of the matrix's number or address can be 1 too. A reset keeps the number,
        # and the address comes back with the matrix.
        flags = pc.offsets(c_uint8, 1)
        pc.obj.reset()
        flags &= pc.offsets(c_uint8, 0)
        pc.obj.setOperators(matrix)
        self.is_set_up = Field(c_uint8, flags & pc.offsets(c_uint8, 0), "PCSetUp")
        pc.obj.destroy()

    def _find_solves(self, matrix: PETSc.Mat, x: PETSc.Vec, b: PETSc.Vec) -> None:
        snes, ksp, f = Scratch(PETSc.SNES), Scratch(PETSc.KSP), x.duplicate()
        #: Old versions hang their Eisenstat-Walker hooks on every SNES's KSP.
        self.stock_hooks = {None, *(hook.read(snes.obj.getKSP()) for hook in self.ksp_hooks)}
        snes.obj.setKSP(ksp.obj)
        snes.obj.setFunction(lambda _, x, f: x.copy(f), f)
        snes.obj.setJacobian(lambda *_: None, matrix)
        ksp.obj.setOperators(matrix)
        ksp.obj.getPC().setType("none")
        ksp.spy_on_operations("preonly")
        snes.spy_on_operations("ksponly")
        #: The methods that KSPSolve and SNESSolve call, in whose places we put ours.
        self.ksp_solve = ksp.behind_operation("solve", b, x)
        self.snes_solve = snes.behind_operation("solve", b, x)
        for obj in snes.obj, ksp.obj, f:
            obj.destroy()


def _flag_of_chebyshev(matrix: PETSc.Mat, x: PETSc.Vec, b: PETSc.Vec) -> Field:
    """The byte that this type sets, and that puts a Python KSP's calls into the right order."""
    model, ksp, calls = Scratch(PETSc.KSP), Scratch(PETSc.KSP).obj, list[str]()
    model.obj.setType("chebyshev")

    def solve(*_: PETSc.Object) -> None:
        calls.append("solve")
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def calls_of_a_solve() -> list[str]:
        calls.clear()
        matrix.stateIncrease()
        ksp.setOperators(matrix)
        ksp.solve(b, x)
        return calls

    def is_the_flag(offset: int) -> bool:
        flag = Field(c_uint8, [offset], "a flag")
        # Any byte of a pointer may be 1, but never are all of them small.
        if flag.read(ksp) or max(string_at(model.obj.handle + offset // 8 * 8, 8)) > 3:
            return False
        with flag.replaced(ksp, 1):
            return calls_of_a_solve() == ["KSP", "PC", "solve"]

    witness = SimpleNamespace(setUp=lambda obj: calls.append(obj.getClassName()), solve=solve)
    for obj in ksp, ksp.getPC():
        obj.setType("python")
        obj.setPythonContext(witness)
    calls_of_a_solve()
    offsets = list(filter(is_the_flag, model.offsets(c_uint8, 1)))
    for obj in model.obj, ksp:
        obj.destroy()
    return Field(c_uint8, offsets, "the order of KSPSolve's steps")


class LauncherLayout:
    """The further fields by which `takeover` enters a SNES of another type."""

    def __init__(self) -> None:
        snes, ts = Scratch(PETSc.SNES), Scratch(PETSc.TS)
        viewer = PETSc.Viewer().createASCII(os.devnull, comm=PETSc.COMM_SELF)
        snes.spy_on_operations("ksponly")
        #: The operations of a SNES's type, beside which we run those of our solver.
        self.operations = {
            "read_options": snes.behind_operation("setFromOptions"),
            "view": snes.behind_operation("view", viewer),
            "reset": snes.behind_operation("reset"),
            "destroy": snes.behind_operation("destroy"),
        }
        pre_step, known = ts.behind_setter("TSSetPreStep", ...), set(ts.obj.getDict())
        ts.obj.setPreStep(print)
        #: What petsc4py puts into a TS's pre-step hook: a C function that calls an attribute of
        #: any object. Unlike a ctypes callback, it can let an exception out of SNESSolve.
        self.entry = pre_step.read(ts.obj)
        #: The name of that attribute, and what follows the function in its value.
        (self.entry_key,) = set(ts.obj.getDict()) - known
        self.entry_tail = ts.obj.getAttr(self.entry_key)[1:]
        for obj in viewer, ts.obj:
            obj.destroy()


layout = functools.cache(Layout)


def check_petsc() -> None:
    """Raise unless every name and field is there. A solve cannot be handed back once it runs."""
    if missing := [name for name in needed_names() if not has(name)]:
        raise UnknownPetsc(f"it lacks {', '.join(missing)}")
    without_traps(layout)
