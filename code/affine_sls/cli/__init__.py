"""The `affine-sls` command. `main.py` reads the arguments, and hands them to one command."""
