"""The KKT system of every equilibrium problem, its scaling, and its solvers."""
