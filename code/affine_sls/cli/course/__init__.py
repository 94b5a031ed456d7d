"""`affine-sls course` and `affine-sls grade`: hand out assignments, and mark them."""
