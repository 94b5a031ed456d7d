"""How well logs are judged: the figures for made logs in book/reference/data.md."""

import sys
from pathlib import Path

import numpy as np
from tqdm import trange

import affine_sls as sls

sys.path.insert(0, str(Path(__file__).parents[1]))
import made_logs

SEEDS = 50
PLANTS = 300


def control_under_feedback():
    """The default controller against the one-step one, in closed loop."""
    for name, (plant, problem, law, dither, noise) in made_logs.FEEDBACK_CASES.items():
        ratios, ends, reported = [], [], 0
        for seed in trange(SEEDS, desc=name, leave=False, disable=None):
            data = made_logs.under_feedback(plant, law, dither, noise, seed)
            default, warning = made_logs.build(data, problem)
            one_step, _ = made_logs.build(data, problem, method="one-step")
            cost, end = made_logs.closed_loop(plant, default)
            ratios.append(cost / made_logs.closed_loop(plant, one_step)[0])
            ends.append(end)
            reported += "Feedback was found" in warning and "dither suffices" in warning
        print(
            f"{name}: worst cost ratio {max(ratios):.3f}; ends at {min(ends):.2f} to "
            f"{max(ends):.2f}; feedback and enough dither reported on {reported} of {SEEDS}"
        )


def detection():
    """How often each kind of feedback is found, on 1,000 samples and on 200."""
    for name, law in made_logs.LAWS.items():
        for samples in (1000, 200):
            found = one_step = 0
            for seed in trange(SEEDS, desc=name, leave=False, disable=None):
                data = made_logs.under_feedback(made_logs.SCALAR, law, 0.1, 0.1, seed, samples)
                controller, warning = made_logs.build(data, made_logs.SCALAR_PROBLEM)
                found += "Feedback was found" in warning
                one_step += controller.method == "one-step"
            print(f"{name}, {samples} samples: found on {found}, one-step on {one_step} of {SEEDS}")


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
