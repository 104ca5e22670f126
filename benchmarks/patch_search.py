"""Choose the defaults of `structprior train --features patch`, without the test set.

    python -m benchmarks.patch_search --root data

Trains on the first 50,000 training images, and counts errors on the other 10,000. Every candidate
has about 8,000 weights for each class, which keeps a fit under 4 GB.
"""

import argparse

import torch_structprior as sp
from torch_structprior.cli.train import cell_labels

# patch size, stride, lengthscale, features, cells
CANDIDATES = [
    (7, 2, 2.0, 896, 3),
    (7, 1, 2.0, 896, 3),
    (9, 1, 2.0, 896, 3),
    (7, 1, 2.0, 504, 4),
]
OUTPUTSCALES = (1e-1, 1e-2, 1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", required=True)
    images, labels, _, _ = sp.datasets.load(root=parser.parse_args().root)
    print("patch, stride, lengthscale, features, cells: errors at outputscales", OUTPUTSCALES)
    for patch, stride, lengthscale, count, cells in CANDIDATES:
        features = sp.PatchFourierFeatures((28, 28), count, patch, stride, lengthscale)
        positions = sp.tied(cell_labels(*features.shape[:2], cells))
        prior = sp.StructuredPrior(sp.kron(positions, sp.unstructured((count,))))
        model, errors, size = sp.StructuredClassifier(prior, features), [], 50_000
        for outputscale in OUTPUTSCALES:
            prior.outputscale = outputscale
            model.partial_fit(images[:size], labels[:size])
            errors.append(int((model.predict(images[50_000:]) != labels[50_000:]).sum()))
            size = 0  # no new data: only solve again
        print((patch, stride, lengthscale, count, cells), errors, flush=True)


if __name__ == "__main__":
    main()
