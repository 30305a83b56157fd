"""Bounds, scaling and hard starts, which an ordinary solve does without."""
