"""Models in AMPL's .nl format, as Pyomo, JuMP and AMPL write them, and their .sol files."""
