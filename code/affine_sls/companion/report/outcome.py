"""What became of a closed loop, in words and numbers.

Thirty steps cannot tell a loop that is on its way from one that has gone wrong. So the run that
is judged here goes on beyond the steps that are shown.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ... import tolerances
from ..._checks import Array
from .design import Design
from .loops import Run

Verdict = Literal["reaches", "on its way", "misses", "unsettled", "diverges", "infeasible"]

MISSES = "The loop misses its reference."
BAND = 0.02  # of a state's largest distance from its reference: the usual band for settling
_GROWN = 10  # times its first distance, before a state that still grows is said to diverge
_UNSLOWED = 0.999  # growth that keeps this share of its pace is not coming to an end
_SMALL = 0.001  # of a state's largest distance: a lasting error below this is not worth a word
_ROUNDING = 1000 * tolerances.NEGLIGIBLE  # of the largest state, after many steps
_MOST_NAMED = 3


@dataclass(frozen=True)
class Outcome:
    """A verdict, the sentence that states it, the numbers behind it, and what may help."""

    verdict: Verdict
    headline: str
    detail: str
    advice: tuple[str, ...] = ()
    has_error: bool = False  # whether the loop, once at rest, is off its reference

    @property
    def has_failed(self) -> bool:
        return self.verdict in ("diverges", "infeasible")

    def __str__(self) -> str:
        return " ".join([self.headline, self.detail, *self.advice])


def judge(run: Run, design: Design, steps: int) -> Outcome:
    """Return the outcome of `run`, of which `steps` steps are shown."""
    facts = _Facts(run, design, steps)
    if run.infeasible is not None:
        return _infeasible(facts)
    growing = facts.growing()
    if growing:
        detail = facts.at(facts.shown, growing) + facts.at_the_end(growing)
        return Outcome("diverges", "The loop diverges.", detail)
    last_quarter = facts.distance[-1:] if run.at_rest else facts.quarters(facts.distance)[-1]
    astray = [i for i in design.tracked() if last_quarter[:, i].max() > facts.band[i]]
    return _astray(facts, astray) if astray else _arriving(facts)


class _Facts:
    """A run's distances from the reference, and sentences about them."""

    def __init__(self, run: Run, design: Design, steps: int) -> None:
        self.run = run
        self.design = design
        self.shown = min(steps, run.steps)
        self.x = run.trajectory.x
        self.distance = np.abs(self.x - design["x_ref"])
        self.peak = self.distance.max(axis=0)
        # A state that starts at its reference and stays there moves by rounding alone.
        self.noise = _ROUNDING * np.abs(self.x).max()
        self.band = np.maximum(BAND * self.peak, self.noise)

    def quarters(self, rows: Array) -> list[Array]:
        """Return the last three quarters of the rows, which are equally long."""
        length = max(len(rows) // 4, 1)
        return [rows[max(len(rows) - k * length, 0) :][:length] for k in (3, 2, 1)]

    def growing(self) -> list[int]:
        """Return the states that grow without end."""
        if self.run.ran_away:
            return [int(np.argmax(self.distance[-1]))]
        if self.run.at_rest:
            return []
        first = np.maximum(self.distance[: self.design.horizon + 1].max(axis=0), self.noise)
        early, middle, late = (rows.max(axis=0) for rows in self.quarters(self.distance))
        has_grown = (late > _GROWN * first) & (late > (1 + BAND) * middle)
        steadily = late - middle >= _UNSLOWED * (middle - early)
        exponentially = late * early >= (1 - BAND) * middle**2
        # A state without a weight may well drift, as the angle of a motor that holds its speed.
        is_tracked = np.isin(np.arange(self.design.n), self.design.tracked())
        diverges = has_grown & np.where(is_tracked, steadily, exponentially)
        return np.flatnonzero(diverges).tolist()

    def at(self, t: int, states: Iterable[int]) -> str:
        """Say where the states are at step `t`, beside their references."""
        parts = []
        for i in states:
            part = f"{self.design.full_names('x')[i]} is {self._value(t, i)}"
            if i in self.design.tracked():
                part += f" (reference {self.design['x_ref'][i] + 0.0:.6g})"
            parts.append(part)
        return f"At step {t}, {_listed(parts)}."

    def at_the_end(self, states: Iterable[int]) -> str:
        """Say where the states are when the run is continued, if it was."""
        if self.run.steps == self.shown:
            return ""
        parts = [f"{self.design.full_names('x')[i]} is {self._value(-1, i)}" for i in states]
        return f" Continued to step {self.run.steps}, {_listed(parts)}."

    def at_rest(self, states: Iterable[int]) -> str:
        """Say how far from their references the states come to rest."""
        parts = []
        for i in states:
            error = self.x[-1, i] - self.design["x_ref"][i]
            side = "high" if error > 0 else "low"
            parts.append(f"{self.design.full_names('x')[i]} too {side} by {abs(error):.3g}")
        return f"comes to rest with {_listed(parts)}."

    def settling_step(self, target: Array) -> int:
        """Return the step from which the states with a weight stay in the band around `target`."""
        tracked = self.design.tracked()
        outside = np.abs(self.x - target)[:, tracked] > self.band[tracked]
        return int(np.flatnonzero(outside.any(axis=1)).max(initial=-1)) + 1

    def _value(self, t: int, i: int) -> str:
        """Return a state with the digits that show its distance from the reference, and no more."""
        step = max(self.distance[t, i], _SMALL * min(self.peak[i], self.distance[0, i] or np.inf))
        decimals = 2 - int(np.floor(np.log10(max(step, self.noise) or 1)))
        return f"{round(float(self.x[t, i]), decimals) + 0.0:.6g}"


def _infeasible(facts: _Facts) -> Outcome:
    t = facts.run.steps
    when = "at its first step" if t == 0 else f"at step {t}"
    if t > facts.shown:
        when += f", after the {facts.shown} steps that are shown"
    reason = str(facts.run.infeasible).removeprefix("infeasible: ").rstrip(".")
    counting = " (whose own steps count from 0)" if t else ""
    detail = f"{facts.at(t, facts.design.tracked())} There is no plan{counting}: {reason}."
    return Outcome("infeasible", f"The loop becomes infeasible {when}.", detail)


def _arriving(facts: _Facts) -> Outcome:
    """Describe a loop that ends within the band."""
    tracked = facts.design.tracked()
    arrival = facts.settling_step(facts.design["x_ref"])
    lasting = np.maximum(_SMALL * facts.peak, facts.noise)
    off = [i for i in tracked if facts.run.at_rest and facts.distance[-1, i] > lasting[i]]
    remainder = f" It {facts.at_rest(off)}" if off else ""
    settles = f"settles within {BAND:.0%} at step {arrival}."
    if arrival <= facts.shown:
        headline = "The loop reaches its reference" + (", but for a small error." if off else ".")
        detail = f"{facts.at(facts.shown, tracked)} It {settles}{remainder}"
        return Outcome("reaches", headline, detail, has_error=bool(off))
    late = [i for i in tracked if facts.distance[facts.shown :, i].max() > facts.band[i]]
    detail = f"{facts.at(facts.shown, late)} Continued, it {settles}{remainder}"
    headline = f"The loop has not reached its reference by step {facts.shown}, but is on its way."
    advice = (f"To see it arrive, set steps to {arrival} or more.",)
    return Outcome("on its way", headline, detail, advice, has_error=bool(off))


def _astray(facts: _Facts, states: list[int]) -> Outcome:
    """Describe a loop that leaves `states` outside the band, however long it was run."""
    detail = facts.at(facts.shown, states)
    _, middle, late = facts.quarters(facts.x[:, states])
    has_stopped = np.ptp(late, axis=0) <= np.minimum(
        _SMALL * facts.peak[states], np.ptp(middle, axis=0) / 2 + facts.noise
    )
    if facts.run.at_rest or has_stopped.all():
        detail += f" Around step {facts.settling_step(facts.x[-1])} it {facts.at_rest(states)}"
        return Outcome("misses", MISSES, detail, has_error=True)

    _, before, now = (rows.max(axis=0) for rows in facts.quarters(facts.distance[:, states]))
    travelled = np.abs(np.diff(late, axis=0)).sum(axis=0)
    swings = (travelled > 2 * np.ptp(late, axis=0)) & (now > (1 - BAND) * before) & ~has_stopped
    if swings.any():
        k = int(np.argmax(swings))
        name, low, high = (
            facts.design.full_names("x")[states[k]],
            late[:, k].min(),
            late[:, k].max(),
        )
        detail += f" Continued to step {facts.run.steps}, {name} still swings between"
        return Outcome("misses", MISSES, f"{detail} {low:.4g} and {high:.4g}.")
    headline = f"The loop has not reached its reference by step {facts.shown}, and has not settled."
    slow = (
        "It moves too slowly to tell where it will end. Set steps higher, or take a longer sample "
        "time, so that the horizon covers more of the plant's response."
    )
    return Outcome("unsettled", headline, detail + facts.at_the_end(states), (slow,))


def _listed(parts: list[str]) -> str:
    """Join a few phrases about states with commas and "and"."""
    if len(parts) > _MOST_NAMED + 1:
        return f"{', '.join(parts[:_MOST_NAMED])}, and so on for {len(parts) - _MOST_NAMED} more"
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last
