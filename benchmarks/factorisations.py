"""Time the sparse factorisations that install from wheels, on the precision of a 512² image."""

import functools

import numpy as np
import qdldl
import rslab
import scipy.sparse
import scipy.sparse.linalg

from torch_structprior._sparse.superlu import SuperLU

from .measure import race, require_close

SIDE, LENGTHSCALE = 512, 10.0


def main() -> None:
    random = np.random.default_rng(0)
    grid = scipy.sparse.linalg.LaplacianNd((SIDE, SIDE), boundary_conditions="neumann")
    step = scipy.sparse.eye_array(SIDE**2) - LENGTHSCALE**2 * grid.tosparse().astype(float)
    seen = scipy.sparse.diags_array(1e4 * (random.random(SIDE**2) < 0.5))
    right = random.normal(size=SIDE**2)
    for order, prior in enumerate((step, step @ step), 1):
        matrix = scipy.sparse.csr_array(prior + seen)
        by_columns = scipy.sparse.csc_matrix(matrix)
        contenders = {
            "SuperLU": functools.partial(SuperLU, matrix),
            "qdldl": functools.partial(qdldl.Solver, by_columns),
            "rslab": functools.partial(rslab.ldlt, by_columns),
        }
        results = race(*contenders.values(), rounds=2)
        for name, (seconds, factor) in zip(contenders, results, strict=True):
            require_close(matrix @ factor.solve(right), right, 1e-6)
            print(f"order {order}, {name}: {seconds:.2g} s", flush=True)


if __name__ == "__main__":
    main()
