"""The public names, which the package takes as its own."""

from ._plumbing import compat as _compat  # noqa: F401  # first, to import the dependencies quietly

# isort: split
from . import datasets, diagnostics, operators, plotting
from .classifier import StructuredClassifier, load, save
from .covariances import Autoregression, Precision, RandomWalk, Smooth
from .features import LayeredFourierFeatures, PatchFourierFeatures, RandomFourierFeatures
from .gp import (
    InvariantKernel,
    StructuredGP,
    StructuredKernel,
    StructuredMean,
    StructuredPolynomialKernel,
)
from .inference.completion import complete
from .inference.covariates import Covariates
from .inference.estimation import maximize_evidence
from .inference.posterior import Posterior
from .inference.prior import StructuredPrior
from .measurements.binomial import Binomial
from .measurements.entries import Entries
from .measurements.outer_products import OuterProducts
from .measurements.points import Points
from .measurements.poisson import Poisson
from .structures import (
    Structure,
    banded,
    centrosymmetric,
    circulant,
    constant,
    constrained,
    cyclic_symmetric,
    eigenvector,
    fixed_entries,
    hankel,
    invariant,
    known_sums,
    kron,
    skew_symmetric,
    symmetric,
    tied,
    toeplitz,
    triangular,
    unstructured,
)

__all__ = [
    "Autoregression",
    "Binomial",
    "Covariates",
    "Entries",
    "InvariantKernel",
    "LayeredFourierFeatures",
    "OuterProducts",
    "PatchFourierFeatures",
    "Points",
    "Poisson",
    "Posterior",
    "Precision",
    "RandomFourierFeatures",
    "RandomWalk",
    "Smooth",
    "Structure",
    "StructuredClassifier",
    "StructuredGP",
    "StructuredKernel",
    "StructuredMean",
    "StructuredPolynomialKernel",
    "StructuredPrior",
    "banded",
    "centrosymmetric",
    "circulant",
    "complete",
    "constant",
    "constrained",
    "cyclic_symmetric",
    "datasets",
    "diagnostics",
    "eigenvector",
    "fixed_entries",
    "hankel",
    "invariant",
    "known_sums",
    "kron",
    "load",
    "maximize_evidence",
    "operators",
    "plotting",
    "save",
    "skew_symmetric",
    "symmetric",
    "tied",
    "toeplitz",
    "triangular",
    "unstructured",
]
