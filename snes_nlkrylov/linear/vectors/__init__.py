"""Storage, block operations and orthogonalisation."""
