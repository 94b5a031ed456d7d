"""The reference solutions on many seeds: python -m benchmarks.terms [COUNT]"""

import contextlib
import io
import sys

import matplotlib

from affine_sls.cli import sources
from affine_sls.cli.course.term import for_term
from classroom import failed_tests

if __name__ == "__main__":
    matplotlib.use("agg")
    seeds, failures = range(int(sys.argv[1]) if sys.argv[1:] else 20), 0
    for name, path in sources.assignments().items():
        with contextlib.redirect_stdout(io.StringIO()):
            failed = [seed for seed in seeds if failed_tests(for_term(path, seed))]
        print(f"{name}: {len(seeds) - len(failed)} of {len(seeds)} seeds pass", *failed)
        failures += len(failed)
    sys.exit(failures > 0)
