"""The MPC law itself, as affine maps on polyhedra."""
