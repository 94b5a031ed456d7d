"""How well logs are judged: the figures for made logs in book/reference/data.md."""

import numpy as np
from tqdm import trange

import affine_sls as sls
import made_logs

SEEDS = 50
PLANTS = 300


def control_under_feedback():
    """Where the default controller ends in closed loop, and what its warning says."""
    for name, (plant, problem, law, dither, noise) in made_logs.FEEDBACK_CASES.items():
        ends, reported = [], 0
        for seed in trange(SEEDS, desc=name, leave=False, disable=None):
            data = made_logs.under_feedback(plant, law, dither, noise, seed)
            default, warning = made_logs.build(data, problem)
            ends.append(made_logs.final_state(plant, default))
            reported += "Feedback was found" in warning and "dither suffices" in warning
        print(
            f"{name}: ends at {min(ends):.2f} to {max(ends):.2f}; "
            f"feedback and enough dither reported on {reported} of {SEEDS}"
        )


def detection():
    """How often each kind of feedback is found, on 1,000 samples and on 200."""
    for name, law in made_logs.LAWS.items():
        for samples in (1000, 200):
            found = 0
            for seed in trange(SEEDS, desc=name, leave=False, disable=None):
                data = made_logs.under_feedback(made_logs.SCALAR, law, 0.1, 0.1, seed, samples)
                found += "Feedback was found" in made_logs.build(data, made_logs.SCALAR_PROBLEM)[1]
            print(f"{name}, {samples} samples: found on {found} of {SEEDS}")


def open_loop():
    """`assess` against the ARX baseline on random plants, and its false alarms."""
    ratios, feedback, own_row = [], 0, 0
    for seed in trange(PLANTS, desc="open loop", leave=False, disable=None):
        data, horizon = made_logs.open_loop(seed)
        report = sls.assess(data, horizon)
        feedback += bool(report.feedback)
        own_row += "own row" in str(report)
        if report.prediction_rmse is not None:
            ratios.append(report.prediction_rmse / made_logs.arx_baseline(data.x, data.u, horizon))
    ratios = np.array(ratios)
    print(f"of {PLANTS} open-loop logs: feedback on {feedback}, own row on {own_row}")
    print(
        f"error over the baseline's, on the {len(ratios)} that could be tested: geometric mean "
        f"{np.exp(np.log(ratios).mean()):.2f}; above 1.15 on {np.sum(ratios > 1.15)}, below "
        f"1/1.15 on {np.sum(ratios < 1 / 1.15)}; worst {ratios.max():.2f}"
    )


if __name__ == "__main__":
    control_under_feedback()
    detection()
    open_loop()
