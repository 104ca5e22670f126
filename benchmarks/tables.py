"""Tables, hierarchies and networks, against least squares by hand and the packages that people
use."""

import contextlib
import io

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from linear_operator import operators

import torch_structprior as sp

from .measure import Result, benchmark, peak_gigabytes, race, require_close


def limits() -> dict[str, float]:
    return {"gigabytes": peak_gigabytes(), "most_gigabytes": 2}


@benchmark(table=1000)
def table(root: str, side: int) -> Result:
    from ipfn import ipfn

    random = np.random.default_rng(0)
    old = random.lognormal(2, 1, (side, side)) * (random.random((side, side)) < 0.3)
    new = old * random.lognormal(0, 0.2, old.shape) * np.outer(*random.lognormal(0, 0.1, (2, side)))
    rows, columns = new.sum(1), new.sum(0)

    @torch.no_grad()
    def ours() -> tuple[torch.Tensor, torch.Tensor]:
        margins = sp.known_sums(old.shape, 1, rows) & sp.known_sums(old.shape, 0, columns)
        prior = sp.StructuredPrior(margins, mean=old, base_covariance=old)
        return prior.mean, prior.variance

    def by_hand() -> tuple[np.ndarray, np.ndarray]:
        """On the non-zeros, with the last total dropped by hand and `A C Aᵀ` inverted by LAPACK."""
        i, j = np.nonzero(old)
        c, cell = old[i, j], np.arange(len(i))
        entries = np.append(i, side + j), np.append(cell, cell)
        A = scipy.sparse.csr_array((np.ones(2 * len(i)), entries))[:-1]
        inverse = np.zeros((2 * side, 2 * side))
        lower = scipy.linalg.cholesky(((A * c) @ A.T).toarray(), lower=True)
        half = scipy.linalg.lapack.dpotri(lower, lower=True)[0]
        inverse[:-1, :-1] = half + np.tril(half, -1).T
        shift = inverse[:-1, :-1] @ (np.append(rows, columns)[:-1] - A @ c)
        mean, variance = np.zeros((2, side, side))
        mean[i, j] = c + c * (A.T @ shift)
        explained = inverse[i, i] + 2 * inverse[i, side + j] + inverse[side + j, side + j]
        variance[i, j] = c - c**2 * explained
        return mean, variance

    def proportional() -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            return ipfn.ipfn(
                old.copy(), [rows, columns], [[0], [1]], convergence_rate=1e-10
            ).iteration()

    (mine, found), (theirs, expected), (package, _) = race(ours, by_hand, proportional, rounds=5)
    for one, other in zip(found, expected, strict=True):
        require_close(one, other, 1e-8)
    work, note = (
        "1000×1000 table, 70% zeros, mean and variances",
        f"{package / mine:.1f}× ipfn (3×)",
    )
    peer = "least squares by hand"
    return Result(work, mine, peer, theirs, 0.5, note=note, met=package >= 3 * mine, **limits())


def summing_matrix(
    bottom: int, counts: tuple[int, ...], random: np.random.Generator
) -> scipy.sparse.csr_array:
    """A row for each aggregate: nested groups of uneven sizes, this many on each level."""
    series, levels = np.arange(bottom), []
    cuts = random.permutation(np.arange(1, bottom))
    for count in counts:
        group = np.searchsorted(np.sort(cuts[: count - 1]), series, side="right")
        levels.append(scipy.sparse.csr_array((np.ones(bottom), (group, series))))
    return scipy.sparse.vstack(levels, format="csr")


@benchmark(hierarchy=0, hierarchy_low_rank=64)
def hierarchy(root: str, rank: int) -> Result:
    random, bottom = np.random.default_rng(0), 36_000
    sums = summing_matrix(bottom, (1, 39, 360, 3600), random)
    count = sums.shape[0]
    A = scipy.sparse.hstack([scipy.sparse.eye_array(count), -sums], format="csr")
    S = scipy.sparse.vstack([sums, scipy.sparse.eye_array(bottom)], format="csr")
    residuals = (
        random.normal(size=(S.shape[0], 24)) * (S @ random.lognormal(0, 1, bottom))[:, None] ** 0.5
    )
    variances = residuals.var(1, ddof=1)
    forecasts = (
        S @ random.lognormal(2, 1, bottom) + random.normal(size=len(variances)) * variances**0.5
    )
    U = random.normal(size=(len(variances), rank)) * variances[:, None] ** 0.5 / 8

    @torch.no_grad()
    def ours() -> torch.Tensor:
        covariance = torch.from_numpy(variances)
        if rank:
            shared = operators.LowRankRootLinearOperator(torch.from_numpy(U))
            covariance = shared + operators.DiagLinearOperator(covariance)
        coherent = sp.constrained(forecasts.shape, A)
        return sp.StructuredPrior(coherent, mean=forecasts, base_covariance=covariance).mean

    def by_hand() -> np.ndarray:
        """`ŷ - C Aᵀ (A C Aᵀ)⁻¹ A ŷ`, with Woodbury's identity for the low-rank part."""
        factor, B = scipy.sparse.linalg.splu(((A * variances) @ A.T).tocsc()), A @ U
        multipliers = factor.solve(A @ forecasts)
        if rank:
            solved = factor.solve(B)
            multipliers -= solved @ np.linalg.solve(np.eye(rank) + B.T @ solved, B.T @ multipliers)
        pulled = A.T @ multipliers
        return forecasts - variances * pulled - U @ (U.T @ pulled)

    (mine, found), (theirs, expected) = race(ours, by_hand)
    require_close(found, expected, 1e-8)
    work = f"reconcile {len(variances):,} series, diagonal" + (f" plus rank {rank}" if rank else "")
    result = Result(work, mine, "the formula in SciPy", theirs, 0.2, **limits())
    if rank:
        return result
    from hierarchicalforecast.methods import MinTraceSparse

    matrix, method = scipy.sparse.csr_matrix(S), MinTraceSparse("wls_var")
    ((package, answer),) = race(
        lambda: method.fit_predict(
            S=matrix, y_hat=forecasts[:, None], y_insample=residuals, y_hat_insample=0 * residuals
        )
    )
    error = np.abs(answer["mean"][:, 0] - expected).max() / np.abs(expected).max()
    note = f"{package / mine:.1f}× hierarchicalforecast (5×), whose error is {error:.0e}"
    return result._replace(note=note, met=package >= 5 * mine)


@benchmark(crossed_groups=8)
def crossed_groups(root: str, horizons: int) -> Result:
    """Sized as Australian tourism is: 76 regions in 8 states, crossed with 4 purposes of travel."""
    random = np.random.default_rng(0)
    places = np.vstack([summing_matrix(76, (1, 8), random).toarray(), np.eye(76)])
    every = np.kron(places, np.vstack([np.ones(4), np.eye(4)]))
    row = np.arange(len(every))
    sums = every[(row < 9 * 5) | (row % 5 == 0)]  # all but one region with one purpose
    S, A = np.vstack([sums, np.eye(76 * 4)]), np.hstack([np.eye(len(sums)), -sums])
    equations, variances = scipy.sparse.csr_array(A), S @ random.lognormal(0, 1, 76 * 4)
    errors = random.normal(size=(horizons, len(S))) * variances**0.5
    forecasts = S @ random.lognormal(2, 1, 76 * 4) + errors

    @torch.no_grad()
    def ours() -> torch.Tensor:
        coherent = sp.kron(sp.unstructured((horizons,)), sp.constrained((len(S),), equations))
        return sp.StructuredPrior(coherent, mean=forecasts, base_covariance=variances).mean

    def by_sums() -> np.ndarray:
        """`S (Sᵀ C⁻¹ S)⁻¹ Sᵀ C⁻¹ ŷ`, as MinT is usually written."""
        weighted = S.T / variances
        return (S @ np.linalg.solve(weighted @ S, weighted @ forecasts.T)).T

    def by_equations() -> np.ndarray:
        """`ŷ - C Aᵀ (A C Aᵀ)⁻¹ A ŷ`, whose system is smaller."""
        spread = A * variances
        return forecasts - np.linalg.solve(spread @ A.T, A @ forecasts.T).T @ spread

    (mine, found), (theirs, expected), (least, same) = race(
        ours, by_sums, by_equations, median=True
    )
    require_close(found, expected, 1e-8)
    require_close(found, same, 1e-8)
    work = f"reconcile {len(S)} series with crossed groups, {horizons} horizons"
    note = f"the formula in the equations takes {least * 1000:.2g} ms"
    return Result(work, mine, "MinT's formula in NumPy", theirs, 1 / 3, note=note, **limits())


@benchmark(laplacian=(1000, 1890))
def laplacian(root: str, case: tuple[int, int]) -> Result:
    (nodes, edges), random = case, np.random.default_rng(0)
    grid = np.arange(nodes).reshape(25, -1)  # streets, of which a few are closed
    ends = np.append(grid[:, :-1], grid[:-1]), np.append(grid[:, 1:], grid[1:])
    i, j = np.stack(ends)[:, np.sort(random.choice(len(ends[0]), edges, replace=False))]
    absent = ~np.eye(nodes, dtype=bool)
    absent[i, j] = absent[j, i] = False
    # The currents `L v` that three voltage patterns drive.
    patterns, unit = random.normal(size=(3, 1, nodes)), scipy.sparse.eye_array(nodes)
    design = scipy.sparse.vstack([scipy.sparse.kron(unit, v) for v in patterns], format="csr")
    y = random.normal(size=3 * nodes)

    def build() -> sp.StructuredPrior:
        shape = absent.shape
        structure = sp.symmetric(shape) & sp.fixed_entries(absent) & sp.known_sums(shape, 1, 0.0)
        return sp.StructuredPrior(structure)

    @torch.no_grad()
    def ours(prior: sp.StructuredPrior | None = None) -> torch.Tensor:
        return (build() if prior is None else prior).condition(design, y, 0.01).mean

    def by_hand() -> np.ndarray:
        """In the edges' weights, of which the matrix is `E w`, with the same prior `|E w|²`."""
        cells = np.concatenate([i * nodes + j, j * nodes + i, i * (nodes + 1), j * (nodes + 1)])
        entries = cells, np.tile(np.arange(edges), 4)
        E = scipy.sparse.csr_array((np.repeat([-1.0, -1, 1, 1], edges), entries), (nodes**2, edges))
        rows = design @ E
        precision = (rows.T @ rows / 0.01 + E.T @ E).tocsc()
        return (E @ scipy.sparse.linalg.spsolve(precision, rows.T @ y / 0.01)).reshape(nodes, nodes)

    prior = build()
    (mine, found), (theirs, expected), (built, _) = race(ours, by_hand, lambda: ours(prior))
    require_close(found, expected, 1e-7)
    work, note = (
        "a 1000×1000 Laplacian with 1,890 free values",
        f"{built * 1000:.0f} ms once it is built",
    )
    return Result(work, mine, "SciPy in the free values", theirs, 0.1, note=note, **limits())


@benchmark(double_centring=2000)
def double_centring(root: str, side: int) -> Result:
    W = np.random.default_rng(0).normal(size=(side, side))
    ((build, structure),) = race(
        lambda: sp.symmetric(W.shape) & sp.known_sums(W.shape, 0, 0.0), rounds=1
    )

    def by_hand() -> np.ndarray:
        symmetric = (W + W.T) / 2
        means = symmetric.mean(0)
        return symmetric - means - means[:, None] + means.mean()

    (mine, found), (theirs, expected) = race(lambda: structure.project(W), by_hand)
    require_close(found, expected, 1e-10)
    work, note = "project 2000×2000 on `symmetric & known_sums`", f"built once, in {build:.2g} s"
    return Result(work, mine, "double centring in NumPy", theirs, 0.2, note=note, **limits())
