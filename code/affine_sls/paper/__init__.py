"""The paper, in its order and its symbols. Read the files in this order, with the paper open.

============== ==========================================================================
system.py      The plant (1), and its trajectories
constraints.py The constraints and the terminal set of problem (2)
cost.py        The cost (3)
problem.py     What problem (2) asks
response.py    The policy (5), Definition 1, Theorem 1 and Corollary 1: (6) to (12)
hankel.py      Definitions 2 and 3, Lemma 2, and the weights of Theorem 2
programs.py    Problems (2), (13) and (14), and the sets that they search, in cvxpy
============== ==========================================================================

The policy (4) is (5) with u_s = 0, Lemma 1 needs no code, and Corollaries 2 and 3 are about the
problems (13) and (14). The example, (15) to (18), is in `examples.py`.

There are n states, m inputs and T steps. ``a'`` is a transpose, and ``[a; b]`` puts a above b. The
paper's bold symbols are signals stacked over t = 0..T, as x = [x_0; ...; x_T]. ``ZA`` is its
product of the downshift Z with diag(A(0), ..., A(T-1), 0), and likewise ``ZB`` and ``Zs``.

Skip at first the calls of `check`, and of modules whose names begin with an underscore. They test
and store arguments, and `_schedules` also reads off the row for a time t.
"""
