"""MPC on a network, with maps that are local to each node.

================ ===================================================================
controller.py    `DistributedSLS` and its plans
subsystems.py    The checks that the nodes divide the signals, costs and constraints
network.py       The graph, and the signals near a node
locality.py      The trajectories that stay near a node
weighted_rows.py The cost and the constraints, as rows that each belong to one node
batches.py       The local trajectories of like nodes, stacked
pieces.py        All nodes' pieces of the plan in one vector, and the steps on it
admm.py          The iteration, which is a method of the one checked solve
================ ===================================================================
"""
