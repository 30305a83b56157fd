"""The loops that are written in Python: the paper's, Newton's within bounds, and last resorts."""
