"""Our solver for one SNES: it chooses the loop and the level for each solve, and reports on it."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from petsc4py import PETSc

from .._petsc import process
from .._petsc.bounds import has_bounds
from .._petsc.callbacks import without_traps
from .._petsc.ksp import restart_length
from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import SHELLS, application_sets_lag, create_differenced_jacobian, jacobian_of
from .._petsc.snes import Loop, has_left_npc, time_step
from ..constants import PETSC_RESTART
from ..endings import LINEAR_FAILURES, Ending, ending_of_newton, explain
from ..extras.departures import Departures, Waypoints
from ..extras.diagnosis import first_not_finite
from ..extras.scale import sizes_are_far_apart
from ..krylov.machine import has_room
from ..linear.solver import Client
from ..matrix_free.jacobian import prepare_matrices
from ..matrix_free.problem import Problem
from ..matrix_free.residual import Residual
from ..matrix_free.solve import PythonSolve
from ..matrix_free.subroutine import InnerSolver, Subroutine
from ..matrix_free.workspace import Workspace
from ..newton.loop import NewtonLoop, PlainSeries, get_over_failed_pc
from ..newton.steps import Terms
from ..records import Counts, Method, PcKind, Statistics, WindowUse
from ..stopwatch import Timed, untimed
from .kept import Kept
from .level import TOO_SMALL, Choice, Facts, Level, choose_level, read_facts, why_papers_loop
from .monitor import Monitor, print_indented
from .settings import Choices, Settings, report_unused, use_newtons_limits
from .summary import Ledger, Meter, ledger_of

#: Within this of a bound, vinewtonrsls takes an unknown to be at it.
_PETSC_ZERO_TOLERANCE = 1e-8
_SHORT_OF_MEMORY = "the work vectors would not fit into the memory that is left"
_INEXACT_PC = "-ksp_type preonly has a PC that is no inverse of the matrix"
_CITATION = r"""@misc{WernerWanMiedlarNlKrylov,
  title  = {{nlKrylov}: A Unified Framework for Nonlinear {GCR}-type {Krylov} Subspace Methods},
  author = {Tom Werner and Ning Wan and Agnieszka Mi\k{e}dlar}
}
"""


class Resources:
    """The inner KSP, differences and workspace of the loops in Python, each made on first use."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self.inner: InnerSolver | None = None
        self.work: Workspace | None = None
        #: What the workspace was made for.
        self.work_key: tuple[object, ...] = ()
        #: An operator of ours for a SNES that has no matrices, and otherwise empty.
        self.differences = PETSc.Mat()

    def inner_solver(self, snes: PETSc.SNES) -> InnerSolver:
        if self.inner and self.inner.prefix != f"{snes.getOptionsPrefix() or ''}nlkrylov_":
            self.inner = _destroy(self.inner)
        self.inner = self.inner or InnerSolver(snes, self._method.use is WindowUse.DEFLATE)
        return self.inner

    def pc(self, snes: PETSc.SNES) -> PETSc.PC:
        """The application's PC, or an empty one where that is of no use."""
        pc = snes.getKSP().getPC()
        is_usable = not self.differences or (pc.getType() in SHELLS and not has_left_npc(snes))
        return pc if is_usable else self.inner_solver(snes).no_pc


class Driver:
    """Serves the Python type and the launcher alike. It holds no SNES between solves.

    A guest runs inside a SNES of PETSc's own type. It changes no outcome, so it has neither the
    paper's loop nor the last resorts.
    """

    def __init__(self, method: Method, chosen: dict[str, Any], is_guest: bool) -> None:
        self.method, self._is_guest = method, is_guest
        self._chosen: dict[str, Any] = {}
        self.choices = Choices(bounds_tolerance=_PETSC_ZERO_TOLERANCE if is_guest else 0.0)
        self.resources = Resources(method)
        self.ledger: Ledger | None = None
        self._kept: Kept | None = None
        #: Whether the process has too little memory left for our dense algebra.
        self._is_cramped = False
        self._series = PlainSeries()
        self._waypoints: Waypoints | None = None
        #: The last solve's work, level and set-up.
        self._counts, self.choice = Counts(), Choice(None, "no solve has begun")
        self.facts: Facts | None = None
        #: Its reason, ending, diagnosis and advice; or a sentence where there are none.
        self._outcome: tuple[int, Ending | None, str | None, str] | str = "no solve has finished"
        self._meter: Meter | None = None
        self._timed: Timed = untimed
        self.choose(chosen)

    def choose(self, chosen: dict[str, Any]) -> None:
        """Take more settings."""
        settings = Settings.resolve(self._chosen | chosen)
        if self.method.minimises and settings.update != "nonlinear":
            raise ValueError("-snes_nlkrylov_update takes only nonlinear with Orthomin")
        self._chosen, self.settings, self._is_small = self._chosen | chosen, settings, False
        self._series.end()

    def read_options(self, snes: PETSc.SNES, chosen: dict[str, Any]) -> None:
        """Read every option now: DOLFINx deletes its options after this call."""
        prefix = snes.getOptionsPrefix() or ""
        self.choose(chosen)
        self.choices.read(PETSc.Options(prefix))
        # They read -mat_mffd_err when they are made.
        self.resources.differences.destroy()
        if process.wants_help():
            PETSc.Sys.Print(self.settings.help(prefix), comm=snes.comm)
        options = PETSc.Options(f"{prefix}nlkrylov_")
        if names := options.getAll():
            inner = self.resources.inner_solver(snes)
            inner.set_from_options(options)
            report_unused([inner.prefix + name for name in names if name.startswith("ksp_")])
            if inner.is_stock and (self.method.use is WindowUse.AUGMENT or not self.method.nested):
                raise ValueError(
                    f"-{inner.prefix}ksp_type works with snes_nlkrylov.GCRO and GMRESR only, "
                    "as each other class is defined by its own inner solve"
                )

    @property
    def statistics(self) -> Statistics:
        return Statistics(*(getattr(self._counts, field.name) for field in fields(Statistics)))

    @property
    def work_vectors(self) -> int:
        linear = self._kept.steps.linear.work_vectors if self._kept else 0
        return linear + (len(self.resources.work.space.vectors) if self.resources.work else 0)

    def explain(self) -> str:
        return self._outcome if isinstance(self._outcome, str) else explain(*self._outcome)

    def solve(self, snes: PETSc.SNES, loop: Loop, subroutine: Subroutine | None = None) -> None:
        """`loop` is PETSc's own for this SNES."""
        if not (self.settings.summary or self.settings.costs == "measure"):
            without_traps(self._solve, snes, loop, subroutine, None)
            return
        is_first = self.ledger is None
        self.ledger = ledger = ledger_of(snes.getOptionsPrefix() or "")
        ledger.is_printed |= self.settings.summary
        with ledger.meter.running():
            without_traps(self._solve, snes, loop, subroutine, ledger.meter)
        cause = self.choice.cause if self.choice.level else ""
        ledger.note_solve(snes.getConvergedReason(), self._counts, cause, is_first)

    def _solve(
        self, snes: PETSc.SNES, loop: Loop, subroutine: Subroutine | None, meter: Meter | None
    ) -> None:
        self._counts, self._outcome = Counts(), "an exception ended the solve"
        self._meter, self._timed = meter, meter.stopwatch if meter else untimed
        try:
            if self._series.goes_on(snes) and (not self._kept or self._kept.stays_paused()):
                ending = self._go_on_with_series(snes, loop)
            else:
                self._series.end()
                ending = self._choose_and_solve(snes, loop, subroutine)
        except BaseException as error:
            # MatMFFD's own work vector may have stayed locked.
            self.resources.differences.destroy()
            self._kept = _destroy(self._kept)
            cause = process.original_exception(error)
            raise cause from cause.__cause__
        self._conclude(snes, ending)

    def _go_on_with_series(self, snes: PETSc.SNES, loop: Loop) -> Ending | None:
        self._timed(self._series.solve)(snes, loop)
        self._counts.jacobians = self._counts.set_ups = snes.getIterationNumber()
        self._note_level(snes)
        return ending_of_newton(snes.getConvergedReason(), get_over_failed_pc(snes))

    def _choose_and_solve(
        self, snes: PETSc.SNES, loop: Loop, subroutine: Subroutine | None
    ) -> Ending | None:
        """Read the set-up, and choose the loop and the level."""
        # Reading the set-up costs as much as a small solve. Only bounds would change its loop.
        if self._is_small and not has_bounds(snes):
            return self._by_petsc(snes, loop, None)
        process.cite(_CITATION)
        settings, inner, self._is_small = self.settings, self.resources.inner, False
        self.facts = facts = self._read_facts(snes)
        if not self._is_guest:
            _refuse_unsupported(facts, settings)
        monitor = Monitor(snes, settings.monitor) if settings.monitor else None
        own_inner = bool(subroutine or (inner and (inner.is_stock or inner.is_tuned)))
        cause = why_papers_loop(facts, self.method, settings, own_inner)
        if not (self._kept or self.resources.work):
            self._is_cramped = not has_room(snes.getSolution(), 1)
        # Only a user who asks for the paper's loop gets it where memory is short.
        is_asked_for = own_inner or settings.preset == "paper"
        if cause and not self._is_guest and (is_asked_for or not self._is_cramped):
            self.choice = Choice(None, cause)
            facts = facts._replace(pc=PcKind.NONE) if subroutine else facts
            solve = self._in_python(snes, True, facts, monitor, subroutine)
            return solve.run(tries_papers_loop=True, has_resorts=True)
        self._choose_level(snes, facts)
        is_plain = self.choice.level is Level.PLAIN
        if self.resources.differences or (facts.bounded and not (is_plain and self._is_guest)):
            return self._by_projected_newton(snes, facts, monitor)
        use_newtons_limits(snes)
        self._is_small = self.choice is TOO_SMALL
        return self._by_petsc(snes, loop, monitor)

    def _read_facts(self, snes: PETSc.SNES) -> Facts:
        """Read the set-up, after giving the SNES its matrices or making differences of ours."""
        resources, choices, jacobian = self.resources, self.choices, jacobian_of(snes)
        is_complete = self._is_guest or (all(jacobian) and not has_left_npc(snes))
        if is_complete or prepare_matrices(snes, "pc" in choices):
            resources.differences.destroy()
            jacobian = jacobian if is_complete else jacobian_of(snes)
        else:
            if not resources.differences:
                with choices.differencing_options(snes):
                    x = snes.getSolution()
                    resources.differences = create_differenced_jacobian(snes, x, has_left_npc(snes))
            jacobian = resources.differences, resources.differences, False
        return read_facts(snes, resources.pc(snes), *jacobian, choices)

    def _choose_level(self, snes: PETSc.SNES, facts: Facts) -> None:
        x, settings = snes.getSolution(), self.settings
        # The first solve after a reset makes the waypoints.
        is_lone = not (self._waypoints or time_step(snes))
        self.choice = choose_level(
            facts, settings, x.getSize(), snes.getMaxFunctionEvaluations(), is_lone
        )
        if self.choice.level is Level.PLAIN:
            self._kept = _destroy(self._kept)
        elif not self._kept or self._kept.key != Kept.key_for(x, settings, facts.has_shells):
            self._kept = _destroy(self._kept)
            if Kept.fits(x, settings):
                self._kept = Kept(x, self.method, settings, facts.has_shells)
            else:
                self.choice = Choice(Level.PLAIN, _SHORT_OF_MEMORY)
        if self._kept and not facts.bounded:
            self.choice = self._kept.paying_level(self.choice)

    @property
    def _kept_at_work(self) -> Kept | None:
        """While its level is paused, it is kept but has no part in the solve."""
        return None if self.choice.level is Level.PLAIN else self._kept

    def _by_petsc(self, snes: PETSc.SNES, loop: Loop, monitor: Monitor | None) -> Ending | None:
        """Run PETSc's loop at the level chosen, and depart from it where that is allowed."""
        kept, search, x = self._kept_at_work, PetscLineSearch(snes), snes.getSolution()
        steps, accelerate = kept.steps if kept else None, None
        watch = partial(monitor.emit_newtons, steps, self._counts) if monitor else None
        if kept:
            client, read_terms = self._client_and_terms(kept, snes, monitor)
            shortcuts = self.choice.level is Level.SHORTCUTS
            accelerate = partial(kept.acceleration, snes, client, read_terms, shortcuts)
        newton = NewtonLoop(snes, loop, self._counts, self._timed, accelerate, watch)
        self._waypoints = waypoints = self._waypoints or Waypoints(x)
        x.copy(waypoints.start)
        if search.is_natural():
            Departures(newton, waypoints, partial(self._read_facts, snes)).damp_from_first_step()
        # A TS needs to see a failure, so that it can cut its step.
        elif self._may_depart() and not (search.is_chosen() or time_step(snes)):
            waypoints.bt_creeps &= self.settings.recycle is not False
            departures = Departures(newton, waypoints, partial(self._read_facts, snes))
            departures.solve(partial(self._in_python, snes), self.choices.steps_for_resorts)
        else:
            newton.run()
        # Only the work of a single run that has converged can be set beside Newton's.
        is_one_success = newton.runs == 1 and snes.getConvergedReason() > 0 and snes.its
        if kept and newton.acceleration and is_one_success:
            kept.settle(newton.acceleration)
        if self.settings.scale is not None and not self._is_guest and snes.getConvergedReason() > 0:
            self._in_python(snes, True, monitor=monitor).balance(waypoints.start)
        needs_hook = waypoints.bt_creeps or search.is_natural() or application_sets_lag(snes)
        is_idle = self._is_small or (self._kept and not kept and not monitor)
        if is_idle and snes.getConvergedReason() > 0 and not needs_hook:
            self._series.begin(x)
        self._note_level(snes)
        return ending_of_newton(snes.getConvergedReason(), newton.pc_has_failed)

    def _may_depart(self) -> bool:
        """Whether natural damping and the last resorts are allowed to change Newton's outcome."""
        wants_newton = self.settings.level in ("plain", "linear") or "lag" in self.choices
        return not (self._is_guest or wants_newton or self._is_cramped)

    def _client_and_terms(
        self, kept: Kept, snes: PETSc.SNES, monitor: Monitor | None
    ) -> tuple[Client, Callable[[float], Terms]]:
        """What our linear solves need to know of this solve. Its terms depend on the first ‖f‖."""
        assert self.facts
        inner = self.resources.inner
        client = kept.client(
            snes, self.facts, self._counts, self._timed, self._meter, monitor, inner
        )
        return client, partial(kept.terms, snes, self.facts, self.choices)

    def _by_projected_newton(
        self, snes: PETSc.SNES, facts: Facts, monitor: Monitor | None
    ) -> Ending | None:
        """For bounds, and for a SNES with no matrices, neither of which PETSc's loop takes."""
        kept = None if self.resources.differences else self._kept
        is_plain = not (facts.has_objective or facts.ksp_changes_the_system)
        has_resorts = self._may_depart() and is_plain
        solve = self._in_python(snes, has_resorts, facts, monitor)
        if not kept:
            return solve.run(tries_papers_loop=False, has_resorts=has_resorts)
        level = partial(kept.bounded_steps, *self._client_and_terms(kept, snes, monitor))
        try:
            return solve.run(tries_papers_loop=False, has_resorts=has_resorts, linear_level=level)
        finally:
            kept.steps.linear.end()

    def _in_python(
        self,
        snes: PETSc.SNES,
        has_window: bool,
        facts: Facts | None = None,
        monitor: Monitor | None = None,
        subroutine: Subroutine | None = None,
    ) -> PythonSolve:
        resources, facts = self.resources, facts or self._read_facts(snes)
        inner, pc = resources.inner_solver(snes), resources.pc(snes)
        inner.borrow(pc, snes.getDM())
        has_cycle = has_window and not (subroutine or inner.is_stock)
        x, settings, restart = snes.getSolution(), self.settings, restart_length(snes.getKSP())
        follows_restart = settings.sizes(self.method).follows_restart and restart > PETSC_RESTART
        shape = restart if follows_restart else settings.m, has_window, has_cycle
        needs = facts.pc is PcKind.NONE, facts.has_null_space, facts.has_shells, facts.bounded
        key = x.getSize(), x.getType(), settings, shape, needs
        if not resources.work or resources.work_key != key:
            resources.work = _destroy(resources.work)
            resources.work = Workspace(snes, self.method, settings, facts, *shape)
            resources.work_key = key
        residual = Residual(snes, resources.work, facts, self._timed)
        problem = Problem(residual, pc, resources.differences, self.choices, self._counts, monitor)
        return PythonSolve(problem, partial(inner.solve, problem, subroutine))

    def _note_level(self, snes: PETSc.SNES) -> None:
        """Some causes of a lower level show only during the solve."""
        kept, counts, facts = self._kept_at_work, self._counts, self.facts
        assert facts
        if not kept:
            counts.inner_steps = max(counts.inner_steps, snes.getLinearSolveIterations())
            counts.products = max(counts.products, counts.inner_steps * facts.iterates)
        elif kept.steps.linear.is_preonly_and_inexact:
            self.choice = Choice(Level.PLAIN, _INEXACT_PC)
        elif self.choice.level is Level.SHORTCUTS and kept.steps.purity.is_refuted:
            self.choice = Choice(Level.LINEAR, "the residual depends on more than x")
        elif self.choice.level is Level.SHORTCUTS and kept.steps.matrix_is_shared:
            self.choice = Choice(Level.LINEAR, "the residual or a monitor fills the matrix")
        if kept and self.resources.inner:
            self.resources.inner.view_if_asked()
        counts.jacobians *= not (facts.differenced and facts.has_one_matrix)
        counts.set_ups *= facts.pc is not PcKind.NONE

    def _conclude(self, snes: PETSc.SNES, ending: Ending | None) -> None:
        """Record why the solve has ended, and print that after a failure if it is asked for."""
        reason, (level, cause) = snes.getConvergedReason(), self.choice
        if level:
            self._counts.used_newton = level is Level.PLAIN
        remark = f"; the level was {level.value}, as {cause}" if level and cause else ""
        if reason < 0 and self.settings.scale is None and sizes_are_far_apart(snes.getSolution()):
            remark += "; the unknowns' sizes are far apart, so try -snes_nlkrylov_scale auto"
        diagnosis, is_linear = self._counts.diagnosis, ending in LINEAR_FAILURES
        if diagnosis is None and self.facts and (is_linear or ending is Ending.NOT_FINITE):
            diagnosis = first_not_finite(snes, self.facts, has_jacobian=is_linear)
        self._outcome = reason, ending, diagnosis if reason < 0 else None, remark
        shows_reason = "reason" in self.choices and not self._is_guest
        if reason < 0 and (shows_reason or self.settings.monitor is True):
            print_indented(snes, f"nlKrylov {self.explain()}")

    def reset(self) -> None:
        """Let go of vectors and matrices."""
        if self.resources.inner:
            self.resources.inner.reset()
        self.resources.work = _destroy(self.resources.work)
        self.resources.differences.destroy()
        self._series.destroy()
        self._kept = _destroy(self._kept)
        self._waypoints, self._is_small = _destroy(self._waypoints), False

    def destroy(self) -> None:
        self.reset()
        self.resources.inner = _destroy(self.resources.inner)


def _destroy(thing: InnerSolver | Workspace | Kept | Waypoints | None) -> Any:
    """Destroy it if it exists. Returns None, to take its place."""
    return thing.destroy() if thing else None


def _refuse_unsupported(facts: Facts, settings: Settings) -> None:
    if facts.bounded and settings.preset == "paper":
        raise ValueError("the paper preset cannot keep to variable bounds; use the default one")
    if facts.bounded and facts.has_left_npc:
        raise ValueError("variable bounds do not work with a left nonlinear preconditioner")
    if facts.bounded and facts.factors_in_place:
        raise ValueError("variable bounds do not work with -pc_factor_in_place")
    if settings.scale is not None and settings.preset == "paper":
        raise ValueError("the paper preset takes no -snes_nlkrylov_scale; use the default one")
