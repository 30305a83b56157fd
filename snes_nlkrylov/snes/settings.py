"""One table of settings. It drives keywords, options, validation, -help and the view."""

from __future__ import annotations

import difflib
import functools
import math
import numbers
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .._petsc.process import option_is_used
from .._petsc.snes import time_step
from ..constants import CYCLE_STEPS, SHORT_K, WINDOW
from ..linear.prices import Prices
from ..records import Method, Sizes, Stopping

OPTION_PREFIX = "snes_nlkrylov_"
#: A word this like "nlkrylov" has at most two of its eight letters wrong.
_LIKE_OURS = 0.75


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


def _flag_or_auto(value: Any) -> bool | None:
    return None if value == "auto" else parse_flag(value)


def _flag_or_function(value: Any) -> Any:
    return value if callable(value) else parse_flag(value)


def _scale(value: Any) -> Any:
    if value is None or isinstance(value, PETSc.Vec):
        return value
    if isinstance(value, str) and value in ("auto", "none"):
        return value if value == "auto" else None
    words = value.split(",") if isinstance(value, str) else np.atleast_1d(value).tolist()
    sizes = tuple(map(_positive, words))
    if not (sizes and all(map(math.isfinite, sizes))):
        raise ValueError
    return sizes


def _costs(value: Any) -> Prices | str:
    if isinstance(value, str) and value in ("estimate", "measure"):
        return value
    words = value.split(",") if isinstance(value, str) else list(value)
    prices = Prices(*map(float, words))
    if not (all(0 <= price < math.inf for price in prices) and any(prices)):
        raise ValueError
    return prices.above_zero()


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
_UPDATES = _one_of("nonlinear", "linear", "adaptive")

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
    Setting("update", *_UPDATES, "nonlinear", "nonlinear",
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


@dataclass(frozen=True)
class Settings:
    """The values that one solver goes by."""

    preset: str
    level: str
    m: int
    k: int
    update: str
    theta: float
    restart_tol: float
    #: None is auto.
    recycle: bool | None
    scale: tuple[float, ...] | str | PETSc.Vec | None
    final_jacobian: bool
    costs: Prices | str
    summary: bool
    monitor: bool | Callable[..., object]
    #: The names of those that were not left to the preset.
    chosen: frozenset[str]

    @classmethod
    def resolve(cls, chosen: Mapping[str, Any]) -> Settings:
        """What was chosen, and the preset's values for the rest."""
        preset = chosen.get("preset", "default")
        values = {name: chosen.get(name, getattr(s, preset)) for name, s in TABLE.items()}
        return cls(**values, chosen=frozenset(chosen))

    @property
    def asks_for_something(self) -> bool:
        """Whether the user has chosen anything that the plain level would ignore."""
        return self.level != "auto" or bool(self.chosen - {"level", "preset", "summary"})

    def sizes(self, method: Method) -> Sizes:
        is_free = self.preset == "default"
        short_k = SHORT_K if is_free and method.nested and "k" not in self.chosen else self.k
        return Sizes(method, self.m, self.k, short_k, is_free and "m" not in self.chosen)

    def text(self, name: str) -> str:
        value = getattr(self, name)
        if name == "scale" and not isinstance(value, str):
            sizes = ",".join(f"{size:g}" for size in value) if isinstance(value, tuple) else "a Vec"
            return "none" if value is None else sizes
        if isinstance(value, Prices):
            return ",".join(f"{price:g}" for price in value)
        if isinstance(value, float):
            return f"{value:g}"
        return "auto" if value is None else "true" if callable(value) else str(value).lower()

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
    options = PETSc.Options(prefix + OPTION_PREFIX)
    _report_misspelt()
    chosen = {
        name: setting.validate(options.getString(name, ""), prefix)
        for name, setting in TABLE.items()
        if options.hasName(name)
    }
    # With no prefix it serves every SNES, as libraries make up prefixes that users do not know.
    if prefix and "summary" not in chosen and _wants_all_summaries():
        chosen["summary"] = True
    return chosen


def _wants_all_summaries() -> bool:
    return TABLE["summary"].validate(PETSc.Options(OPTION_PREFIX).getString("summary", "false"))


def _report_misspelt() -> None:
    """PETSc itself names an unused option only in a debug build, and not once it is deleted."""
    for option in PETSc.Options().getAll():
        if meant := _what_is_meant(option):
            _report(f"-{option} is no option of ours, and is ignored; {meant}")


@functools.lru_cache(maxsize=4096)
def _what_is_meant(option: str) -> str:
    """Advice on an option that looks like one of ours but is none. Otherwise nothing."""
    for found in re.finditer(r"(snes_)?(nl_?k[a-z]+|n[a-z]?kr[a-z]+)(?:_|$)", option.lower()):
        has_stem, word, name = found[1], found[2], option[found.end() :].lower()
        is_known = (not name or name in TABLE) if has_stem else name.startswith("ksp_")
        likeness = difflib.SequenceMatcher(None, word, "nlkrylov").ratio()
        if (is_known and word == "nlkrylov") or likeness < _LIKE_OURS:
            continue
        prefix = option[: found.start()]
        if name.startswith("ksp_"):
            return f"did you mean -{prefix}nlkrylov_{name}?"
        if near := difflib.get_close_matches(name, TABLE, 1):
            return f"did you mean -{prefix}{OPTION_PREFIX}{near[0]}?"
        if has_stem:
            return f"-{OPTION_PREFIX} takes {', '.join(TABLE)}"
    return ""


def report_unused(options: Iterable[str]) -> None:
    """For those of our inner KSP, once that has read its own."""
    for option in options:
        if not option_is_used(option):
            _report(f"-{option} is no option of the inner KSP, and is ignored")


@functools.cache
def _report(message: str) -> None:
    if PETSc.COMM_WORLD.rank == 0:
        print(f"snes_nlkrylov: {message}", file=sys.stderr, flush=True)


#: PETSc's options whose mere presence matters.
_TELLTALE_OPTIONS = {
    "pc": ("pc_type", "pc_factor_levels", "sub_pc_type"),
    "lag": ("snes_lag_jacobian",),
    "stol": ("snes_stol",),
    "bounds monitor": ("snes_vi_monitor",),
    "reason": ("snes_converged_reason",),
    "search": tuple(
        f"snes_linesearch_{name}" for name in ("order", "alpha", "minlambda", "max_it")
    ),
    "limit": ("snes_max_it",),
}
_DIFFERENCING = [
    f"mat_mffd_{name}"
    for name in ("type", "err", "period", "umin", "compute_normu", "check_positivity", "complex")
]

#: What a SNES starts with, and what suits steps that are cheaper and more numerous than Newton's.
#: The odd numbers tell our limits from any that an application would set.
_PETSC_MAX_IT, _MAX_IT = 50, 10_007
_PETSC_MAX_FUNCS, _MAX_FUNCS = 10_000, 100_003
#: PETSc's stol, in double and in single precision.
DEFAULT_STOL = 1e-8 if EPSILON < 1e-10 else 1e-5


class Choices:
    """The topics on which options were given, with the few values that must outlive them."""

    def __init__(self, bounds_tolerance: float) -> None:
        self._given: set[str] = set()
        #: How near a bound an unknown counts as being at it.
        self.bounds_tolerance = bounds_tolerance
        #: MatMFFD's options, which may be gone by the time that we make one.
        self.differencing: dict[str, str] = {}

    def read(self, options: PETSc.Options) -> None:
        self.bounds_tolerance = options.getReal("snes_vi_zero_tolerance", self.bounds_tolerance)
        self.differencing |= {
            name: options.getString(name, "") for name in _DIFFERENCING if options.hasName(name)
        }
        self._given |= {
            topic for topic, names in _TELLTALE_OPTIONS.items() if any(map(options.hasName, names))
        }

    @contextmanager
    def differencing_options(self, snes: PETSc.SNES) -> Iterator[None]:
        options = PETSc.Options(snes.getOptionsPrefix())
        gone = [name for name in self.differencing if not options.hasName(name)]
        for name in gone:
            options[name] = self.differencing[name]
        try:
            yield
        finally:
            for name in gone:
                del options[name]

    def __contains__(self, topic: object) -> bool:
        return topic in self._given

    def stopping(self, snes: PETSc.SNES, first_norm: float, has_own_test: bool) -> Stopping:
        rtol, atol, stol, max_it = snes.getTolerances()
        has_stol = "stol" in self or not math.isclose(stol, DEFAULT_STOL, rel_tol=1e-6)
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
