"""Draws from a truncated Gaussian, spaced by how fast the chains are seen to mix."""

import math
from typing import NamedTuple

import numpy as np

from .._plumbing.progress import progress_bar
from .hamiltonian import Chains, NormalSampler
from .interior import Polytope

FEWEST_CHAINS, MOST_CHAINS = 16, 1024
_BATCH = 1 << 15  # numbers in the chains' distances from the walls, which then stay in the cache
SHORTEST_TRIAL, LONGEST_TRIAL = 12, 384  # moves over which mixing is measured
CORRELATION = 0.05  # up to which two draws count as independent


class Draws(NamedTuple):
    points: np.ndarray  # (count, r)
    correlation: float | None = None  # between a chain's draws, if they are not independent


def draw(polytope: Polytope, count: int, normal: NormalSampler) -> Draws:
    """Draws of `u ~ N(0, I)` within the polytope."""
    walls, size = polytope.normals.shape
    if not walls:
        return Draws(polytope.points(normal(count, size) - polytope.gradient))
    # Extra chains cost little in a small problem, and measure the correlation better.
    wanted = min(max(count, 4 * FEWEST_CHAINS), MOST_CHAINS, _BATCH // max(walls, size))
    chains = Chains(polytope, max(wanted, FEWEST_CHAINS), normal)
    spacing, correlation = _warm_up(chains)
    pieces, rounds = [chains.points()], math.ceil(count / len(chains.z))
    with progress_bar("sampling", rounds - 1) as bar:
        for _ in range(rounds - 1):
            for _ in range(spacing):
                chains.move()
            pieces.append(chains.points())
            bar.update(1)
    return Draws(np.concatenate(pieces)[:count], correlation)


def _warm_up(chains: Chains) -> tuple[int, float | None]:
    """The moves that make a draw independent of the last; failing that, the correlation left."""
    length = SHORTEST_TRIAL
    _trial(chains, length)  # which forgets the common start
    while True:
        trial = _trial(chains, length)
        lags = np.unique(np.geomspace(1, length // 2, 12).round().astype(int))
        for lag in lags:
            correlation, error = _worst_correlation(trial, lag)
            if correlation <= CORRELATION + error:
                # A correlation below the error may still be real, and halves by this lag.
                return int(lag if error < CORRELATION else 2 * lag), None
        if length >= LONGEST_TRIAL:
            return int(lags[-1]), correlation
        length *= 2


def _trial(chains: Chains, length: int) -> np.ndarray:
    """The monitored values after each move, `(length, chains, values)`."""
    history = []
    with progress_bar("warming up", length) as bar:
        for _ in range(length):
            chains.move()
            history.append(chains.watched())
            bar.update(1)
    return np.stack(history)


def _worst_correlation(trial: np.ndarray, lag: int) -> tuple[float, float]:
    """The largest autocorrelation in `(moves, chains, values)`, and what chance alone would give.

    The variance is over all chains, so chains that stay apart count as correlated.
    """
    moves, chains, values = trial.shape
    jumps, variances = np.square(trial[lag:] - trial[:-lag]).mean((0, 1)), trial.var((0, 1))
    correlations = 1 - jumps / np.where(variances > 0, 2 * variances, 1.0)
    chance = math.sqrt(2 * math.log(2 * values) / ((moves - lag) * chains))
    return float(correlations.max()), chance
