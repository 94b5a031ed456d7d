"""MPC on a network, with maps that are local to each node."""
