"""Solves a sequence of linear systems with a kept PC and a recycled window. It knows no SNES."""
