"""Systems of equations on a set: trust region and spectral residual methods."""
