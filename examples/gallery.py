"""Sample a prior on each structure, and draw them. The first row is the paper's section 7.1."""

import argparse

import torch
from matplotlib import pyplot

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="gallery.png")
args = parser.parse_args()

cube, square = (4, 4, 4), (8, 8)
cells = torch.arange(8) // 3
structures = {
    "triangular, 4×4×4": sp.triangular(cube),
    "known_sums, 4×4×4": sp.known_sums(cube, dims=-1),
    "symmetric, 4×4×4": sp.symmetric(cube),
    "hankel, 4×4×4": sp.hankel(cube),
    "hankel": sp.hankel(square),
    "toeplitz": sp.toeplitz(square),
    "circulant": sp.circulant(square),
    "centrosymmetric": sp.centrosymmetric(square),
    "skew_symmetric": sp.skew_symmetric(square),
    "cyclic_symmetric, 4×4×4": sp.cyclic_symmetric(cube),
    "banded": sp.banded(square, 1, 2),
    "tied": sp.tied(3 * cells[:, None] + cells),
    "fixed_entries": sp.fixed_entries(torch.eye(8).bool(), 3.0),
    "symmetric & toeplitz": sp.symmetric(square) & sp.toeplitz(square),
    "banded & known_sums": sp.banded(square, 1, 1) & sp.known_sums(square, 1),
    "kron(circulant, symmetric)": sp.kron(sp.circulant((3, 3)), sp.symmetric((3, 3))),
}

generator = torch.Generator().manual_seed(0)
figure, axes = pyplot.subplots(4, 4, figsize=(11, 9.2), layout="constrained")
for ax, (name, structure) in zip(axes.flat, structures.items(), strict=True):
    W = sp.StructuredPrior(structure).sample(generator=generator)
    sp.plotting.tensor(W, ax, f"{name}\nrank {structure.rank} of {structure.size}")
figure.savefig(args.output, dpi=80)
print(f"Wrote {args.output}")
