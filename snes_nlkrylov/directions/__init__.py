"""The paper's subroutine SR: from a residual to a direction p̂ and its image v̂ = Jp̂."""
