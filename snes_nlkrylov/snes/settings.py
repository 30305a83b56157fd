"""What the user has chosen: our own settings, and those of PETSc's options that we must know of.

One table of settings drives keywords, options, validation, -help and the view.
"""

from __future__ import annotations

import functools
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import filterfalse
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .._petsc.options import option_is_used
from .._petsc.snes import time_step
from ..constants import CYCLE_STEPS, SHORT_K, WINDOW
from ..linear.account import Prices
from ..records import Method, Sizes, Stopping
from .misspelt import advice_on_option

OPTION_PREFIX = "snes_nlkrylov_"
#: The options of PETSc's whose mere presence matters, by topic.
_TELLTALE_OPTIONS = {
    "pc": ["pc_type", "pc_factor_levels", "sub_pc_type"],
    "lag": ["snes_lag_jacobian"],
    "stol": ["snes_stol"],
    "bounds monitor": ["snes_vi_monitor"],
    "reason": ["snes_converged_reason"],
    "search": [f"snes_linesearch_{name}" for name in ("order", "alpha", "minlambda", "max_it")],
    "limit": ["snes_max_it"],
}
_MFFD_OPTIONS = "type", "err", "period", "umin", "compute_normu", "check_positivity", "complex"
#: PETSc's default limits, and ours for steps that are cheaper and more numerous than Newton's.
#: The odd numbers tell our limits from any that an application would set.
_PETSC_MAX_IT, _MAX_IT = 50, 10_007
_PETSC_MAX_FUNCS, _MAX_FUNCS = 10_000, 100_003
#: PETSc's default stol, in double and in single precision.
_PETSC_STOL = 1e-8 if EPSILON < 1e-10 else 1e-5


def _count(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, (str, numbers.Integral)) or int(value) < 1:
        raise ValueError
    return int(value)


def _positive(value: Any) -> float:
    if isinstance(value, bool) or not float(value) > 0:
        raise ValueError
    return float(value)


def parse_flag(value: Any) -> bool:
    text = str(value).lower()
    if text not in ("", "1", "true", "yes", "on", "0", "false", "no", "off"):
        raise ValueError
    return text in ("", "1", "true", "yes", "on")


def _numbers(value: Any) -> list[Any]:
    """The items of a text with commas or of a sequence, or a lone number."""
    return value.split(",") if isinstance(value, str) else list(np.atleast_1d(value).tolist())


def _scale(value: Any) -> Any:
    if value is None or isinstance(value, PETSc.Vec):
        return value
    if isinstance(value, str) and value in ("auto", "none"):
        return value if value == "auto" else None
    sizes = tuple(map(_positive, _numbers(value)))
    if not (sizes and all(map(math.isfinite, sizes))):
        raise ValueError
    return sizes


def _costs(value: Any) -> Prices | str:
    if isinstance(value, str) and value in ("estimate", "measure"):
        return value
    prices = Prices(*map(float, _numbers(value)))
    if not (all(0 <= price < math.inf for price in prices) and any(prices)):
        raise ValueError
    return prices.above_zero()


def _flag_or_auto(value: Any) -> bool | None:
    return None if value == "auto" else parse_flag(value)


def _flag_or_function(value: Any) -> Any:
    return value if callable(value) else parse_flag(value)


def _one_of(*names: str) -> tuple[str, Callable[[Any], str]]:
    return f"{', '.join(names[:-1])} or {names[-1]}", lambda value: names[names.index(value)]


@dataclass(frozen=True)
class Setting:
    """One row of the table, with its value under each preset."""

    name: str
    takes: str
    parse: Callable[[Any], Any]
    default: Any
    paper: Any
    meaning: str

    def validate(self, value: Any, prefix: str = "") -> Any:
        try:
            return self.parse(value.strip().lower() if isinstance(value, str) else value)
        except (TypeError, ValueError):
            option = f"-{prefix}{OPTION_PREFIX}{self.name} (keyword {self.name})"
            raise ValueError(f"{option} takes {self.takes}, not {value!r}") from None


_COUNT = "an integer of at least 1", _count
_POSITIVE = "a number above 0", _positive

# fmt: off
TABLE = {setting.name: setting for setting in (
    Setting("preset", *_one_of("default", "paper"), "default", "paper",
            "the safeguarded method, or the published algorithm"),
    Setting("level", *_one_of("auto", "plain", "linear", "shortcuts"), "auto", "auto",
            "the most to do inside Newton's loop, whatever the problem's size"),
    Setting("m", *_COUNT, CYCLE_STEPS, 20,
            "inner steps per iteration: at most (default) or exactly (paper)"),
    Setting("k", *_COUNT, WINDOW, 10,
            "directions that the window keeps"),
    Setting("update", *_one_of("nonlinear", "linear", "adaptive"), "nonlinear", "nonlinear",
            "where the residual after a step comes from"),
    Setting("theta", *_POSITIVE, 1e-3, 1e-3,
            "largest 1 - cos(angle) at which the linear residual is trusted"),
    Setting("restart_tol", *_POSITIVE, math.inf, 1e3,
            "restart when the estimate of the window's error growth exceeds this"),
    Setting("recycle", "true or false, or auto", _flag_or_auto, None, False,
            "carry useful directions from one solve to the next"),
    Setting("scale", "sizes above 0, one a field; auto; none; or a Vec", _scale, None, None,
            "the typical sizes of the unknowns"),
    Setting("final_jacobian", "true or false", parse_flag, True, True,
            "end each solve with a step on a new Jacobian, as adjoints need"),
    Setting("costs", "estimate; measure; or four numbers", _costs, "estimate", "estimate",
            "the costs of a residual, an assembly, a set-up and a PC application"),
    Setting("summary", "true or false", parse_flag, False, False,
            "print the totals of the whole run at its end"),
    Setting("monitor", "true or false", _flag_or_function, False, False,
            "print the details of each iteration"),
)}
# fmt: on


class Settings(SimpleNamespace):
    """The values that one solver goes by: an attribute for each row of the table.

    None is auto for `recycle`, and none for `scale`. `chosen` names those not left to the preset.
    """

    @classmethod
    def resolve(cls, chosen: Mapping[str, Any]) -> Settings:
        """What was chosen, and the preset's values for the rest."""
        preset = chosen.get("preset", "default")
        values = {name: chosen.get(name, getattr(s, preset)) for name, s in TABLE.items()}
        return cls(**values, chosen=frozenset(chosen))

    def sizes(self, method: Method) -> Sizes:
        is_free = self.preset == "default"
        short_k = SHORT_K if is_free and method.nested and "k" not in self.chosen else self.k
        return Sizes(method, self.m, self.k, short_k, is_free and "m" not in self.chosen)

    def text(self, name: str) -> str:
        """The value as an option would give it."""
        match value := getattr(self, name):
            case None:
                return "none" if name == "scale" else "auto"
            case PETSc.Vec():
                return "a Vec"
            case tuple() | float():
                return ",".join(f"{number:g}" for number in _numbers(value))
        return "true" if callable(value) else str(value).lower()

    def help(self, prefix: str) -> str:
        lines = [
            f"  -{prefix}{OPTION_PREFIX}{name}: <{self.text(name)}>: {s.meaning} ({s.takes})"
            for name, s in TABLE.items()
        ]
        return "\n".join(["  SNES nlKrylov options", *lines])


def from_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    for name in keywords:
        if name not in TABLE:
            raise TypeError(f"unknown keyword {name!r}; the keywords are {', '.join(TABLE)}")
    return {name: TABLE[name].validate(value) for name, value in keywords.items()}


def from_options(prefix: str) -> dict[str, Any]:
    # PETSc itself names an unused option only in a debug build, and not once it is deleted.
    for option in PETSc.Options().getAll():
        if advice := advice_on_option(option, tuple(TABLE)):
            _report(f"-{option} is no option of ours, and is ignored; {advice}")
    options = PETSc.Options(prefix + OPTION_PREFIX)
    chosen = {
        name: setting.validate(options.getString(name, ""), prefix)
        for name, setting in TABLE.items()
        if options.hasName(name)
    }
    # A summary with no prefix serves every SNES, as libraries make up prefixes unknown to users.
    for_all = PETSc.Options(OPTION_PREFIX).getString("summary", "false")
    if "summary" not in chosen and TABLE["summary"].validate(for_all):
        chosen["summary"] = True
    return chosen


def report_unused(options: Iterable[str]) -> None:
    """Name those of these options that our inner KSP has not read."""
    for option in options:
        if not option_is_used(option):
            _report(f"-{option} is no option of the inner KSP, and is ignored")


@functools.cache
def _report(message: str) -> None:
    if PETSc.COMM_WORLD.rank == 0:
        print(f"snes_nlkrylov: {message}", file=sys.stderr, flush=True)


class Choices(set[str]):
    """The topics on which options were given, as PETSc's getters cannot tell that from a default.

    It outlives the options, which DOLFINx deletes once they are read.
    """

    def __init__(self, bounds_tolerance: float) -> None:
        #: How near a bound an unknown counts as being at it.
        self.bounds_tolerance = bounds_tolerance
        #: MatMFFD's options, which may be gone by the time that we make one.
        self.differencing: dict[str, str] = {}

    def read(self, options: PETSc.Options) -> None:
        self.bounds_tolerance = options.getReal("snes_vi_zero_tolerance", self.bounds_tolerance)
        for name in filter(options.hasName, (f"mat_mffd_{name}" for name in _MFFD_OPTIONS)):
            self.differencing[name] = options.getString(name, "")
        self.update(
            topic for topic, names in _TELLTALE_OPTIONS.items() if any(map(options.hasName, names))
        )

    @contextmanager
    def differencing_options(self, snes: PETSc.SNES) -> Iterator[None]:
        """Meanwhile MatMFFD's options are back in the database."""
        options = PETSc.Options(snes.getOptionsPrefix())
        with ExitStack() as undo:
            for name in filterfalse(options.hasName, self.differencing):
                options[name] = self.differencing[name]
                undo.callback(options.delValue, name)
            yield

    def stopping(self, snes: PETSc.SNES, first_norm: float, has_own_test: bool) -> Stopping:
        rtol, atol, stol, max_it = snes.getTolerances()
        has_stol = "stol" in self or not math.isclose(stol, _PETSC_STOL, rel_tol=1e-6)
        trusts_small_steps = has_stol or has_own_test or bool(time_step(snes))
        target = max(atol, rtol * first_norm)
        return Stopping(first_norm, target, stol, trusts_small_steps, max_it, max_it != _MAX_IT)

    def steps_for_resorts(self, snes: PETSc.SNES) -> int:
        """The limit on Newton's steps and theirs together."""
        max_it = snes.getTolerances()[3]
        return max_it if "limit" in self or max_it != _PETSC_MAX_IT else _MAX_IT


def use_newtons_limits(snes: PETSc.SNES) -> None:
    """Take back `raise_default_limits`, as this SNES has turned out to run PETSc's loop."""
    if snes.getTolerances()[3] == _MAX_IT:
        snes.setTolerances(max_it=_PETSC_MAX_IT)
    if snes.getMaxFunctionEvaluations() == _MAX_FUNCS:
        snes.setMaxFunctionEvaluations(_PETSC_MAX_FUNCS)


def raise_default_limits(snes: PETSc.SNES) -> None:
    """Put our limits on iterations and evaluations in place of PETSc's defaults."""
    # Each setFromOptions may build a new instance, and must not undo the user's later limits.
    if snes.getAttr("nlkrylov_limits_set"):
        return
    snes.setAttr("nlkrylov_limits_set", True)
    options = PETSc.Options(snes.getOptionsPrefix())
    if snes.getTolerances()[3] == _PETSC_MAX_IT and not options.hasName("snes_max_it"):
        snes.setTolerances(max_it=_MAX_IT)
    max_funcs = snes.getMaxFunctionEvaluations()
    if max_funcs == _PETSC_MAX_FUNCS and not options.hasName("snes_max_funcs"):
        snes.setMaxFunctionEvaluations(_MAX_FUNCS)
