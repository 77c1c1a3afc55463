"""Small .nl files, written out or by Pyomo."""

import pyomo.environ as pyo

# Minimise (x - 3)^2 + d y, where d = 2 x + exp(y), subject to
# x y >= 1, 1 <= x + y <= 4, x - y = 0.5, x <= 9, y >= 0.
SAMPLE = """g3 1 1 0	# problem sample
 2 3 1 1 1	# vars, constraints, objectives, ranges, eqns
 1 1
 0 0
 2 2 2
 0 0 0 1
 0 0 0 0 0
 6 2
 0 0
 0 0 0 0 1
S0 1 priority
0 7
C0
o2	#*
v0
v1
C1
n0
C2
n0
V2 1 4
0 2
o44
v1
O0 0
o0
o5
o0
v0
n-3
n2
o2
v2
v1
d1
0 0.5
x2
0 1.5
1 2.25
r
2 1
0 1 4
4 0.5
b
1 9
2 0
k1
3
J0 2
0 0
1 0
J1 2
0 1
1 1
J2 2
0 1
1 -1
G0 2
0 0
1 0.0
"""


def with_objective(tokens: str, variables: int = 2) -> str:
    """The file that minimises an expression, whose lines are given with spaces between them."""
    header = f"g3 1 1 0\n{variables} 0 1\n0 1\n0 0\n0 0 0\n0 0\n0 0\n0 0\n0 0\n0 0 0 0 0\nO0 0\n"
    return header + "\n".join([*tokens.split(), "b", *["3"] * variables, ""])


def written(model, folder):
    """The file that Pyomo writes, and the model's variables and constraints in its order."""
    pyo.TransformationFactory("mpec.nl").apply_to(model)
    path = folder / "model.nl"
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    names = (path.with_suffix(suffix).read_text().splitlines() for suffix in (".col", ".row"))
    return path, *([*map(model.find_component, part)] for part in names)
