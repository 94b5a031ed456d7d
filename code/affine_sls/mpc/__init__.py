"""The controllers, their plans, and the closed loop.

============== ==========================================================================
base.py        What all controllers share: from the arguments of `solve` to a request
controllers.py The paper's three
plan.py        What they return
features.py    Whether a problem fits its plant, and a controller supports it
loop.py        The memory between solves, offset-free control and the moving window
steady.py      Steady states within the constraints
simulate.py    A closed loop of any plant and any controller
============== ==========================================================================

`map_variables` serves users' own designs.
"""
