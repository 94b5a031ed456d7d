"""A terminal cost and a terminal set, with which MPC stays feasible and converges.

=============== ==============================================================
ingredients.py  `lqr_gain` and `with_terminal_ingredients`
regulation.py   The problem in normalised errors, and where the plant can rest
riccati.py      The gain, and the cost of keeping it for ever
terminal_set.py The states from which that gain keeps the constraints
invariant.py    The largest invariant set of any stable plant
=============== ==============================================================
"""
