"""What each preset means, beyond the values of the settings. Nothing else reads its name."""

from __future__ import annotations

from dataclasses import dataclass

from ..search.damping import Halving, Interpolation
from ..search.line import LineSearch


@dataclass(frozen=True)
class Preset:
    #: Whether the rules of docs/methods.md apply. If not, the algorithm is the published one.
    adapts: bool
    search: type[LineSearch]


PRESETS = {"default": Preset(True, Interpolation), "paper": Preset(False, Halving)}
