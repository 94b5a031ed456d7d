"""A fitted predictor as the dynamics of a problem."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._checks import Array, Matrix
from ..numerics.dynamics import MapPair, equations_of
from ..numerics.scaling import Scaling
from ..paper.response import SystemResponse, response_of
from ..paper.system import AffineSystem
from .predictors import Predictor


class FittedDynamics:
    """`predictor` is for signals that are normalised by `scaling`. `plant` is its one-step fit."""

    constant = False

    def __init__(self, plant: AffineSystem, predictor: Predictor, scaling: Scaling) -> None:
        self.plant = plant
        self.horizon = len(predictor.offset)
        self.samples_used = predictor.past
        self.departures = predictor.free.shape[2]
        self.departure_weight = predictor.weight
        self.recorded: Array | None = scaling.scale
        self._predictor = predictor
        self._scaling = scaling
        # A window is the past samples, which are known, and then the trajectory.
        self._known = predictor.past * (plant.n + plant.m)
        self._offsets = predictor.offset.ravel()
        self._equations: Matrix = None

    def normalised(self, scaling: Scaling) -> FittedDynamics:
        predictor = self._predictor.rescaled(self._scaling, scaling)
        return FittedDynamics(scaling.plant(self.plant), predictor, scaling)

    def equations(self, t: int) -> Matrix:
        if self._equations is None:
            predictor, n = self._predictor, self.plant.n
            effects = np.dstack([predictor.gain[..., self._known :], predictor.free])
            by_row = sparse.coo_array(effects.reshape(self.horizon * n, -1))
            self._equations = equations_of(by_row, n, self.plant.m, self.horizon)
        return self._equations

    def offsets(self, t: int, past: Array | None) -> Array:
        if past is None or not self.samples_used:
            return self._offsets
        from_the_past = self._predictor.gain[..., : self._known] @ past.ravel()
        return np.asarray(self._offsets + from_the_past.ravel())

    def response(
        self, scaling: Scaling, t: int, past: Array | None, y: Array, maps: MapPair | None
    ) -> SystemResponse:
        """The maps are over the extended state: the past samples, oldest first, then the present x.

        Their inputs do not react to the past samples. Nor do they to x, unless a solver's do.
        """
        n, width, k, T = self.plant.n, y.shape[1], self.samples_used, self.horizon
        extended = self._known + n
        window = y if past is None or k == 0 else np.vstack([past, y])

        # The normalised response of a window to each entry of the extended state.
        impulses = np.eye(extended, window.size).reshape(extended, -1, width)
        Phi = self._predictor.predict(impulses, offset=0).transpose(1, 2, 0)
        if maps is not None:
            for signals, found in zip([slice(None, n), slice(n, None)], maps, strict=True):
                Phi[k:, signals, self._known :] = found[:, :n].reshape(T + 1, -1, n)

        scale = np.resize(scaling.scale, window.size)
        Phi = Phi.reshape(window.size, extended) * scale[:, None] / scale[:extended]
        phi = window.ravel() - Phi @ window.ravel()[:extended]
        both = np.column_stack([Phi, phi])
        # The extended state of step j begins at sample j, and its input follows it.
        X = np.vstack([both[j * width :][:extended] for j in range(T + 1)])
        U = np.vstack([both[j * width :][extended : (k + 1) * width] for j in range(T + 1)])
        return response_of(X, U, T)
