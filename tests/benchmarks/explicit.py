"""Explicit laws of random problems: python -m benchmarks.explicit [COUNT [FIRST]]"""

import sys
import warnings
from collections import Counter

import numpy as np
from tqdm import trange

import affine_sls as sls
from random_laws import draw, errors


def main(count=300, first=0):
    warnings.simplefilter("ignore", sls.SLSWarning)
    tally = Counter()
    worst = np.zeros(2)
    for seed in trange(first, first + count, disable=None):
        plant, problem = draw(seed)
        try:
            law = sls.explicit_law(plant, problem, progress=False)
            found = errors(plant, problem, law)
        except sls.SLSError as error:
            empty = "no state has" in str(error) or "without interior" in str(error)
            tally["no interior" if empty else "raised"] += 1
            if not empty:
                print(seed, repr(error))
            continue
        tally["right" if max(found) < 1e-6 else "wrong"] += 1
        tally["regions"] += len(law.regions)
        worst = np.maximum(worst, found)
        if max(found) >= 1e-6:
            print(seed, law, found)
    print(dict(tally), "largest errors in volume and in a plan:", worst)
    return int(tally["wrong"] + tally["raised"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
