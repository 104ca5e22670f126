"""The non-negative mode of a table and of a CT image, against OSQP and L-BFGS-B."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.sparse

import torch_structprior as sp

from .imaging import differences, normaliser, tomography_problem
from .measure import Result, benchmark, peak_gigabytes, race

ACCURACY = 1e-6  # the peer stops once it is this near to our mode, relative to the largest entry
Timed = tuple[float, np.ndarray]


def error(found: np.ndarray, mode: np.ndarray) -> float:
    return float(np.abs(found - mode).max() / np.abs(mode).max())


def compared(work: str, ours: Timed, name: str, peer: Timed, note: str = "") -> Result:
    (seconds, mode), (peer_seconds, found) = ours, peer
    gap = error(found, mode)
    note = f"{np.mean(mode == 0):.0%} of the bounds hold; the answers differ by {gap:.0e}{note}"
    memory = {"gigabytes": peak_gigabytes(), "most_gigabytes": 2}
    return Result(work, seconds, name, peer_seconds, 1, note=note, met=gap <= ACCURACY, **memory)


@benchmark(table_mode=1000)
def table_mode(root: str, side: int) -> Result:
    import osqp

    random = np.random.default_rng(0)
    filled = random.random((side, side)) < 0.3
    old = random.lognormal(0, 1, (side, side)) * filled
    new = old * random.lognormal(0, 0.7, (side, 1)) * random.lognormal(0, 0.7, side)
    variances, totals = old, (new.sum(1), new.sum(0))

    def ours() -> np.ndarray:
        margins = sp.known_sums(old.shape, (1,), totals[0])
        margins = margins & sp.known_sums(old.shape, (0,), totals[1])
        prior = sp.StructuredPrior(margins, mean=old, base_covariance=variances)
        return prior.bounded(0).mode.numpy()[filled]

    def peer(tolerance: float) -> np.ndarray:
        """Over the filled entries alone."""
        count, weights = filled.sum(), 1 / variances[filled]
        entries = np.ones(count), np.arange(count)
        sums = [scipy.sparse.coo_array((entries[0], (i, entries[1]))) for i in filled.nonzero()]
        rows = scipy.sparse.csc_matrix(scipy.sparse.vstack([*sums, scipy.sparse.eye(count)]))
        rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
        lower, upper = (np.concatenate([*totals, np.full(count, side)]) for side in (0, np.inf))
        solver, tolerances = osqp.OSQP(), {"eps_abs": tolerance, "eps_rel": tolerance}
        objective = scipy.sparse.diags(weights, format="csc"), -weights * old[filled]
        solver.setup(*objective, rows, lower, upper, verbose=False, polishing=True, **tolerances)
        return solver.solve(raise_error=False).x

    (mine,) = race(ours, rounds=3)
    for tolerance in 10.0 ** -np.arange(3, 11):  # the loosest that is accurate enough
        (theirs,) = race(functools.partial(peer, tolerance), rounds=1)
        if error(theirs[1], mine[1]) <= ACCURACY:
            break
    work = f"the non-negative mode of a {side}×{side} table, 70% zeros"
    return compared(work, mine, "OSQP", theirs, f"; OSQP's tolerance is {tolerance:.0e}")


@benchmark(ct_mode_white=None, ct_mode_smooth=10.0)
def tomography_mode(root: str, lengthscale: float | None) -> Result:
    (truth, design), outputscale, noise = tomography_problem(128, 30), 0.05, 0.3**2
    y = design @ truth.ravel() + np.random.default_rng(0).normal(0, noise**0.5, design.shape[0])

    def ours(tolerance: float = 1e-10) -> np.ndarray:
        """`tolerance` is that of the unbounded mean, which the mode does not depend on."""
        smooth = None if lengthscale is None else sp.Smooth(lengthscale)
        prior = sp.StructuredPrior(
            sp.unstructured(truth.shape), outputscale, base_covariance=smooth
        )
        return (
            prior.condition(design, y, noise, tolerance=tolerance).bounded(0).mode.numpy().ravel()
        )

    precision, back = scipy.sparse.eye_array(truth.size) / outputscale, design.T.tocsr()
    if lengthscale is not None:
        roughness = sum(step.T @ step for step in differences(*truth.shape)) * lengthscale**2
        precision = (precision + roughness / outputscale) * normaliser(truth.shape, lengthscale)

    def objective(w: np.ndarray) -> tuple[float, np.ndarray]:
        misfit, pull = design @ w - y, precision @ w
        return (misfit @ misfit / noise + w @ pull) / 2, back @ misfit / noise + pull

    def peer(steps: int, callback: Callable | None = None) -> np.ndarray:
        options = {"maxiter": steps, "maxfun": 2 * steps + 100, "ftol": 0, "gtol": 0}
        settings = {"bounds": scipy.optimize.Bounds(0), "callback": callback, "options": options}
        start = np.zeros(truth.size)
        return scipy.optimize.minimize(objective, start, method="L-BFGS-B", jac=True, **settings).x

    mode, errors = ours(), []
    peer(5000, lambda w: errors.append(error(w, mode)))
    steps = 1 + next((k for k, e in enumerate(errors) if e <= ACCURACY), len(errors))
    work = f"the non-negative mode of CT at 128², {'smooth' if lengthscale else 'white'} prior"
    rough = functools.partial(ours, 1e-2)
    mine, theirs, (both, _) = race(rough, functools.partial(peer, steps), ours, rounds=3)
    note = f"; `condition` at `tolerance=1e-2`, and {theirs[0] / both:.1f}× with the exact mean too"
    return compared(work, mine, "L-BFGS-B", theirs, note)
