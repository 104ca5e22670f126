"""The values that options take, where the parser can read them without importing torch."""

DATASETS = ("mnist", "fashion-mnist", "kmnist", "folder")
SIZES = ("small", "large")
STRUCTURES = (
    "unstructured",
    "hankel",
    "toeplitz",
    "circulant",
    "symmetric",
    "skew_symmetric",
    "cyclic_symmetric",
    "centrosymmetric",
    "triangular",
    "tied",
)
