from nmjax.equilibria.interior import InteriorPoint
def default_solver(system): return InteriorPoint()
