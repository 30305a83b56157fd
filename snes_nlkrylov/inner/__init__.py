"""The Krylov methods of an inner solve, as one Python KSP."""
