"""The one kernel: a window of directions, the loop over it, and the cycles that feed it."""
