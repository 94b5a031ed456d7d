offset dropped:
  replace: {"(ZB @ u_s + Zs)": "(ZB @ u_s)"}
  loses: [test-maps]
offset dropped from equation 10:
  replace: {"Zs + ZB @ phi_u": "ZB @ phi_u"}
  loses: [test-complete]
offset dropped from the run:
  replace: {"+ s + w[t]": "+ w[t]"}
  loses: [test-run]
offset added to the initial state:
  replace: {"below.sum(axis=1)": "np.ones(T + 1)"}
  loses: [test-stack]
horizon off by one:
  replace: {"np.eye(T + 1, k=-1)": "np.eye(T, k=-1)"}
  loses: [test-stack]
last input left out:
  replace: {"for t in range(T + 1):": "for t in range(T):"}
  loses: [test-run]
affine column taken for the affine term:
  replace: {"phi_u - gains @ phi_x": "phi_u"}
  loses: [test-policy]
library called:
  replace:
    "below = np.eye(T + 1, k=-1)": "import affine_sls as sls"
    "np.kron(below, A), np.kron(below, B), np.kron(below.sum(axis=1), s)": "sls.stacked_dynamics(sls.AffineSystem(A, B, s), T)"
  loses: [test-stack]
