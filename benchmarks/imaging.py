"""Deblurring, tomography and gaps at real size, against SciPy and PyLops."""

import functools
import math
import runpy
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_structprior as sp

from .measure import Result, benchmark, peak_gigabytes, race, require_close

SIDE, NOISE = 512, 0.01**2
ACCURACY = 1e-4  # the relative error of a mean, to which we and the peer are each run
TOLERANCES = 10.0 ** -np.arange(2, 12.5, 0.5)


def photo() -> np.ndarray:
    import skimage.data

    return skimage.data.camera() / 255


def blurred_photo() -> tuple[np.ndarray, object, np.ndarray]:
    """The photo, a Gaussian blur of 2 pixels as a PyLops operator, and the noisy result."""
    import pylops

    bell = np.exp(-(np.arange(-6, 7) ** 2) / 8)
    kernel, truth = np.outer(bell, bell) / bell.sum() ** 2, photo()
    blur = pylops.signalprocessing.Convolve2D(truth.shape, kernel, offset=(6, 6), method="fft")
    noise = np.random.default_rng(0).normal(size=truth.shape) * NOISE**0.5
    return truth, blur, blur @ truth + noise


def differences(*shape: int) -> list[scipy.sparse.csr_array]:
    """First differences along each mode."""
    found = []
    for mode, size in enumerate(shape):
        step = scipy.sparse.eye_array(size - 1, size, k=1) - scipy.sparse.eye_array(size - 1, size)
        factors = [step if d == mode else scipy.sparse.eye_array(J) for d, J in enumerate(shape)]
        found.append(functools.reduce(scipy.sparse.kron, factors).tocsr())
    return found


def normaliser(shape: tuple[int, ...], lengthscale: float) -> float:
    """The constant c of `sp.Smooth`, for the peers."""
    eigenvalues = (2 - 2 * np.cos(np.pi * np.arange(J) / J) for J in shape)
    return float(np.mean(1 / (1 + lengthscale**2 * functools.reduce(np.add.outer, eigenvalues))))


def smooth_lsqr(design, y: np.ndarray, shape: tuple[int, ...], weight: float, damp: float):
    """`lsqr` on `[Φ; weight · D]` with damping, as a function of its tolerance."""
    design = scipy.sparse.linalg.aslinearoperator(design)
    steps = scipy.sparse.vstack(differences(*shape), format="csr") * weight
    back, rows = steps.T.tocsr(), design.shape[0]
    stack = scipy.sparse.linalg.LinearOperator(
        (rows + steps.shape[0], steps.shape[1]),
        lambda w: np.concatenate([design.matvec(w), steps @ w]),
        lambda v: design.rmatvec(v[:rows]) + back @ v[rows:],
        dtype=float,
    )
    return plain_lsqr(stack, np.append(y, np.zeros(steps.shape[0])), damp)


def plain_lsqr(design, y: np.ndarray, damp: float):
    def solve(tolerance: float) -> np.ndarray:
        limits = {"atol": tolerance, "btol": tolerance, "conlim": 0, "iter_lim": 20_000}
        return scipy.sparse.linalg.lsqr(design, y, damp, **limits)[0]

    return solve


def loosest(solve, exact: np.ndarray):
    """`solve` at the loosest tolerance that reaches `ACCURACY`, found by bisection."""
    low, high = -1, len(TOLERANCES) - 1
    while high - low > 1:
        middle = (low + high) // 2
        error = np.linalg.norm(np.ravel(solve(TOLERANCES[middle])) - exact) / np.linalg.norm(exact)
        low, high = (low, middle) if error <= ACCURACY else (middle, high)
    return functools.partial(solve, TOLERANCES[high])


def mean_against_lsqr(work: str, prior, design, y: np.ndarray, noise: float, peer) -> Result:
    """Both at the default tolerance of 1e-10, and both run to the same error."""

    def ours(tolerance: float = 1e-10) -> np.ndarray:
        return prior.condition(design, y, noise, tolerance=tolerance).mean.detach().numpy().ravel()

    (tight, exact), (peer_tight, expected) = race(ours, lambda: peer(1e-10), rounds=2)
    require_close(exact, expected, 1e-5)
    (mine, _), (theirs, _) = race(loosest(ours, exact), loosest(peer, exact), rounds=3)
    note = f"{theirs / mine:.1f}× when each stops at an error of 10⁻⁴ ({mine:.2g} s)"
    memory = {"gigabytes": peak_gigabytes(), "most_gigabytes": 3}
    return Result(work, tight, "`lsqr`", peer_tight, 1, note=note, met=theirs >= mine, **memory)


@benchmark(deblur=(0.05, 30.0))
def deblur(root: str, scales: tuple[float, float]) -> Result:
    (outputscale, lengthscale), (truth, blur, y) = scales, blurred_photo()
    smooth = sp.Smooth(lengthscale)
    prior = sp.StructuredPrior(sp.unstructured(truth.shape), outputscale, base_covariance=smooth)
    damp = (NOISE * normaliser(truth.shape, lengthscale) / outputscale) ** 0.5
    peer = smooth_lsqr(blur, y.ravel(), truth.shape, damp * lengthscale, damp)
    return mean_against_lsqr("deblur 512², the mean", prior, blur, y, NOISE, peer)


def psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    return -10 * math.log10(np.mean((np.ravel(estimate) - truth.ravel()) ** 2))


@benchmark(deblur_learn=1e-6)
def deblur_and_learn(root: str, tolerance: float) -> Result:
    truth, blur, y = blurred_photo()

    def ours() -> tuple[torch.Tensor, ...]:
        prior = sp.StructuredPrior(sp.unstructured(truth.shape), base_covariance=sp.Smooth())
        with torch.no_grad():
            posterior = sp.maximize_evidence(prior, blur, y)
            return posterior.mean, posterior.stddev, posterior.noise

    def peer(weight: float) -> np.ndarray:
        return smooth_lsqr(blur, y.ravel(), truth.shape, weight, 0.0)(tolerance)

    # The peer's weight is tuned on the truth, which we never see, and that is not timed.
    best = max(np.geomspace(0.03, 0.3, 7), key=lambda weight: psnr(peer(weight), truth))
    (mine, (mean, _, noise)), (theirs, tuned) = race(ours, lambda: peer(best), rounds=2)
    behind, ratio = psnr(tuned, truth) - psnr(mean.numpy(), truth), float(noise) / NOISE
    return Result(
        "the same with nothing given: learn the scales, mean and standard deviation",
        mine,
        "`lsqr`, the mean alone, tuned on the truth",
        theirs,
        1 / 15,
        gigabytes=peak_gigabytes(),
        most_gigabytes=3,
        note=f"{behind:.2f} dB behind (at most 0.5); noise variance {ratio:.3f} of the true one",
        met=behind <= 0.5 and abs(ratio - 1) <= 0.1,
    )


def tomography_problem(side: int, views: int) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """The phantom and the projections of examples/tomography.py."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "tomography.py"))
    return example["phantom"](side), example["projections"](side, views)


@benchmark(ct_white=None, ct_smooth=10.0)
def tomography(root: str, lengthscale: float | None) -> Result:
    truth, design = tomography_problem(256, 60)
    y = design @ truth.ravel() + np.random.default_rng(0).normal(size=design.shape[0]) / 2
    smooth = None if lengthscale is None else sp.Smooth(lengthscale)
    prior = sp.StructuredPrior(sp.unstructured(truth.shape), 0.05, base_covariance=smooth)
    peer = plain_lsqr(design, y, (0.25 / 0.05) ** 0.5)
    if lengthscale is not None:
        damp = (0.25 * normaliser(truth.shape, lengthscale) / 0.05) ** 0.5
        peer = smooth_lsqr(design, y, truth.shape, damp * lengthscale, damp)
    work = f"CT at 256² from 60 views, {'smooth' if smooth else 'white'} prior"
    return mean_against_lsqr(work, prior, design, y, 0.25, peer)


@benchmark(random_sparse=(100_000, 250_000))
def random_sparse(root: str, shape: tuple[int, int]) -> Result:
    random, (rows, size) = np.random.default_rng(0), shape
    entries = np.repeat(np.arange(rows), 20), random.integers(size, size=20 * rows)
    design = scipy.sparse.csr_array((random.normal(size=20 * rows), entries), shape)
    y = design @ random.normal(size=size) + random.normal(size=rows) / 10
    prior, work = sp.StructuredPrior(sp.unstructured((500, 500))), "100,000 × 250,000, 20 a row"
    return mean_against_lsqr(work, prior, design, y, 0.01, plain_lsqr(design, y, 0.1))


@benchmark(inpaint=((SIDE, SIDE), 5), series=((200_000,), 20))
def gaps(root: str, case: tuple[tuple[int, ...], int]) -> Result:
    (shape, allowed), random = case, np.random.default_rng(0)
    prior = sp.StructuredPrior(sp.unstructured(shape), 0.05, base_covariance=sp.Smooth(30.0))
    truth = (
        photo() if len(shape) > 1 else prior.sample((), torch.Generator().manual_seed(0)).numpy()
    )
    seen = random.random(shape) < 0.5 if len(shape) > 1 else (random.random(2000) < 0.7).repeat(100)
    observed = np.where(seen, truth + random.normal(size=shape) * NOISE**0.5, np.nan)

    def ours() -> tuple[torch.Tensor, torch.Tensor]:
        posterior = sp.complete(observed, prior, NOISE)
        assert not posterior.variance_is_estimate
        return posterior.mean.detach().flatten(), posterior.variance.detach().flatten()

    steps = scipy.sparse.vstack(differences(*shape))
    precision = scipy.sparse.eye_array(seen.size) + 30**2 * steps.T @ steps
    precision *= normaliser(shape, 30) / 0.05
    precision = (precision + scipy.sparse.diags_array(seen.ravel() / NOISE)).tocsc()
    options = {"SymmetricMode": True}
    ours()
    gigabytes = peak_gigabytes()
    (mine, (mean, variance)), (theirs, factor) = race(
        ours,
        lambda: scipy.sparse.linalg.splu(precision, "MMD_AT_PLUS_A", 0.0, options=options),
        rounds=3,
    )
    require_close(mean, factor.solve(np.nan_to_num(observed).ravel() / NOISE), 1e-8)
    for entry in random.integers(seen.size, size=5):
        require_close(variance[entry], factor.solve(np.arange(seen.size) == entry)[entry], 1e-8)
    work = "inpaint half of 512²" if len(shape) > 1 else "200,000 values with gaps"
    peer, memory = "one `splu`, in symmetric mode", {"gigabytes": gigabytes, "most_gigabytes": 3}
    return Result(f"{work}, exact variances", mine, peer, theirs, 1 / allowed, **memory)


@benchmark(denoise=0.1)
def denoise(root: str, deviation: float) -> Result:
    import skimage.restoration

    truth = photo()
    y = truth + np.random.default_rng(0).normal(size=truth.shape) * deviation

    def ours() -> tuple[torch.Tensor, ...]:
        prior = sp.StructuredPrior(sp.unstructured(y.shape), base_covariance=sp.Smooth(order=2))
        posterior = sp.complete(y, prior, learn=True)
        return posterior.mean.detach(), posterior.stddev, posterior.noise.detach()

    (mine, (mean, _, noise)), (theirs, sharp) = race(
        ours, lambda: skimage.restoration.denoise_tv_chambolle(y), median=True
    )
    note = (
        f"{psnr(mean.numpy(), truth):.1f} dB against {psnr(sharp, truth):.1f}; "
        f"noise of {float(noise) ** 0.5:.3f} learned for {deviation}"
    )
    work = "denoise 512²: learning, mean and error bars"
    return Result(work, mine, "`denoise_tv_chambolle`", theirs, 1 / 3, note=note)


@benchmark(inpaint_learn=NOISE)
def inpaint_and_learn(root: str, noise: float) -> Result:
    import skimage.restoration

    truth = photo()[::2, ::2]
    lost = np.random.default_rng(0).random(truth.shape) < 0.5
    observed, blanked = np.where(lost, np.nan, truth), truth * ~lost

    def ours() -> tuple[torch.Tensor, torch.Tensor]:
        prior = sp.StructuredPrior(sp.unstructured(truth.shape), base_covariance=sp.Smooth())
        posterior = sp.complete(observed, prior, noise, learn=True)
        assert not posterior.variance_is_estimate
        return posterior.mean.detach(), posterior.variance

    (mine, (mean, _)), (theirs, filled) = race(
        ours, lambda: skimage.restoration.inpaint_biharmonic(blanked, lost), median=True
    )
    note = f"{psnr(mean.numpy(), truth):.1f} dB against {psnr(filled, truth):.1f}"
    work = "inpaint half of 256², with learning and exact variances"
    return Result(work, mine, "`inpaint_biharmonic`", theirs, 1 / 8, note=note)


@benchmark(exact_gaps=52_000)
def exact_gaps(root: str, size: int) -> Result:
    """A half-hourly autoregression on the last hours, days and week, with 150 gaps."""
    random, lags = np.random.default_rng(0), np.add.outer([1, 47, 95, 335], np.arange(4)).ravel()
    weights = [1.0, *[-0.95 / len(lags)] * len(lags)]
    shocks = scipy.sparse.diags_array(weights, offsets=[0, *-lags], shape=(size, size)).tocsr()
    Q, lost = (shocks.T @ shocks).tocsr(), np.zeros(size, bool)
    truth = scipy.sparse.linalg.spsolve_triangular(shocks, random.normal(size=size))
    for start, length in random.integers([0, 1], [size, 97], (150, 2)):
        lost[start : start + length] = True
    observed = np.where(lost, np.nan, truth)
    ((building, belief),) = race(lambda: sp.Precision(Q), rounds=3, median=True)
    prior = sp.StructuredPrior(sp.unstructured((size,)), base_covariance=belief)

    def ours() -> tuple[torch.Tensor, torch.Tensor]:
        posterior = sp.complete(observed, prior, 0.0)
        return posterior.mean, posterior.variance

    def peer() -> np.ndarray:
        rows = Q[lost]
        return scipy.sparse.linalg.spsolve(rows[:, lost].tocsc(), -rows @ np.nan_to_num(observed))

    (mine, (mean, _)), (theirs, expected) = race(ours, peer, median=True)
    require_close(mean[lost], expected, 1e-8)
    return Result(
        f"exact gaps in {size:,} values under a banded `sp.Precision`, with variances",
        mine,
        "`spsolve` on the missing block, the mean alone",
        theirs,
        1 / 10,
        gigabytes=peak_gigabytes(),
        note=f"building `sp.Precision`, which checks Q by a factor, takes {building:.2g} s more",
    )


def box_blur(image: torch.Tensor) -> torch.Tensor:
    for dim in (0, 1):
        image = sum(image.roll(shift, dim) for shift in range(-2, 3)) / 5
    return image


def simulated(side: int) -> tuple[sp.StructuredPrior, torch.Tensor, torch.Tensor]:
    """A smooth prior, a draw from it, and that draw blurred with noise."""
    generator = torch.Generator().manual_seed(0)
    prior = sp.StructuredPrior(sp.unstructured((side, side)), 0.05, base_covariance=sp.Smooth(30.0))
    truth = prior.double().requires_grad_(False).sample((), generator)
    noise = torch.randn(truth.shape, generator=generator, dtype=truth.dtype) * NOISE**0.5
    return prior, truth, box_blur(truth) + noise


@benchmark(scaling=(512, 1620))
def scaling(root: str, sides: tuple[int, int]) -> Result:
    prior, _, y = simulated(32)
    prior.condition(box_blur, y, NOISE, "iterative")  # so that lazy imports are not counted
    before, times, peaks = peak_gigabytes(), [], []
    for side in sides:
        prior, _, y = simulated(side)
        ((seconds, _),) = race(lambda: prior.condition(box_blur, y, NOISE).mean, rounds=2)  # noqa: B023
        times.append(seconds)
        peaks.append(peak_gigabytes() - before)
    slower, larger = times[1] / times[0], peaks[1] / peaks[0]
    return Result(
        "deblur 1620², ten times the unknowns of 512², matrix-free",
        times[1],
        gigabytes=peak_gigabytes(),
        most_gigabytes=3,
        note=f"{slower:.1f}× the time (at most 15), {larger:.1f}× the added memory (at most 10)",
        met=slower <= 15 and larger <= 10,
    )


@benchmark(coverage=512)
def coverage(root: str, side: int) -> Result:
    prior, truth, y = simulated(side)
    generator = torch.Generator().manual_seed(1)
    noisy = truth + torch.randn(truth.shape, generator=generator) * NOISE**0.5
    observed = noisy.masked_fill(torch.rand(truth.shape, generator=generator) < 0.5, math.nan)
    _, design = tomography_problem(256, 60)
    small, body, _ = simulated(256)
    sinogram = design @ body.numpy().ravel() + np.random.default_rng(0).normal(size=design.shape[0])
    problems = {
        "deblurring": (lambda: prior.condition(box_blur, y, NOISE), truth),
        "inpainting": (lambda: sp.complete(observed, prior, NOISE), truth),
        "CT": (lambda: small.condition(design, sinogram, 1.0), body),
    }
    seconds, shares, notes = 0.0, [], []
    for name, (solve, expected) in problems.items():
        ((time, posterior),) = race(lambda: _with_variances(solve()), rounds=1)  # noqa: B023
        inside = (posterior.mean - expected).abs() < 1.96 * posterior.stddev
        seconds, shares = seconds + time, [*shares, float(inside.double().mean())]
        notes.append(f"{name} {shares[-1]:.1%} (variance error {posterior.variance_error:.0%})")
    return Result(
        "95% intervals on draws from the prior, 512² and 256²",
        seconds,
        gigabytes=peak_gigabytes(),
        most_gigabytes=3,
        note=", ".join(notes),
        met=all(0.93 <= share <= 0.97 for share in shares),
    )


def _with_variances(posterior: sp.Posterior) -> sp.Posterior:
    assert posterior.variance.isfinite().all()
    return posterior
