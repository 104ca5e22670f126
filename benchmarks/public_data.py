"""Public data sets that are too large for the repository, and where to get them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

SOURCES = {
    "AllSatelliteTemps.RData": "the GitHub repository finnlindgren/heatoncomparison",
    "EWMaleData.rda": "the GitHub repository amvillegas/StMoMo",
    "vic_elec.rda": "the GitHub repository tidyverts/tsibbledata",
    "tanks.npz": "uEst, yEst, uVal and yVal of the cascaded tanks, from nonlinearbenchmark.org",
    "lip_cancer.npz": "O, E, x and A from the GitHub repository mbjoseph/CARstan",
}


def read(root: str, name: str) -> Any:
    """The one object of an R file, or the arrays of an npz file, in `<root>/public`."""
    path = Path(root, "public", name)
    if not path.exists():
        raise SystemExit(f"{path} is missing; it is {SOURCES[name]}")
    if path.suffix == ".npz":
        return np.load(path)
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R's classes
        (found,) = rdata.read_rda(path).values()
    return found


def rmse(found: Any, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.asarray(found) - truth) ** 2)))


def coverage(mean: Any, variance: Any, truth: np.ndarray) -> float:
    """Of the 95% intervals."""
    return float(np.mean(np.abs(np.asarray(mean) - truth) <= 1.96 * np.asarray(variance) ** 0.5))
