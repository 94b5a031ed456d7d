"""A terminal cost and a terminal set, with which MPC stays feasible and converges."""
