"""The MPC law itself, as affine maps on polyhedra.

============= ======================================================================
law.py        `local_law`, `explicit_law` and the controller that the latter returns
region.py     One region in the user's units, and its test against the online solver
table.py      The look-up, which is that controller's first short cut
plot.py       The picture of a law
partition.py  The search for the cell at a state, or for all cells
parametric.py The cell of one active set: a region, in normalised signals
cones.py      Where the multipliers of an active set have the right sign
polyhedra.py  Vertices, facets and differences
============= ======================================================================
"""
