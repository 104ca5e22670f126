"""Structured priors with sliders: `marimo run examples/notebook.py` (or `marimo edit`)."""

import marimo

app = marimo.App(app_title="Structured tensor priors")


@app.cell
def _():
    import math

    import marimo as mo
    import torch

    import torch_structprior as sp

    return math, mo, sp, torch


@app.cell
def _(mo):
    names = ["triangular", "known_sums", "symmetric", "hankel", "toeplitz", "circulant"]
    names += ["skew_symmetric", "cyclic_symmetric", "centrosymmetric"]
    kind = mo.ui.slider(0, len(names) - 1, value=3, label="structure")
    order = mo.ui.slider(2, 5, value=2, label="order", show_value=True)
    dimension = mo.ui.slider(2, 10, value=6, label="dimension", show_value=True)
    mo.vstack(
        [mo.md("# Structured tensor priors\n## A sample"), mo.hstack([kind, order, dimension])]
    )
    return dimension, kind, names, order


@app.cell
def _(dimension, kind, mo, names, order, sp, torch):
    _name, _shape = names[kind.value], (dimension.value,) * order.value
    structure = sp.known_sums(_shape, -1) if _name == "known_sums" else getattr(sp, _name)(_shape)
    _sample = sp.StructuredPrior(structure).sample(generator=torch.Generator().manual_seed(0))
    _caption = f"`{structure}` has {structure.rank:,} free values in {structure.size:,} entries."
    mo.vstack([mo.md(_caption), sp.plotting.tensor(_sample)])
    return (structure,)


@app.cell
def _(mo):
    rate = mo.ui.slider(0.05, 1, 0.05, 0.5, label="sampling rate", show_value=True)
    noise = mo.ui.slider(-4, 2, 0.5, 0, label="log10 noise", show_value=True)
    scale = mo.ui.slider(-6, 4, 0.5, 2, label="log10 outputscale", show_value=True)
    mo.vstack([mo.md("## Completing a Hankel matrix"), mo.hstack([rate, noise, scale])])
    return noise, rate, scale


@app.cell
def _(math, mo, noise, rate, scale, sp, torch):
    _hankel, _random = sp.hankel((10, 10)), torch.Generator().manual_seed(0)
    _truth = sp.StructuredPrior(_hankel, 100.0).sample(generator=_random)
    _noisy = _truth + 10 ** (noise.value / 2) * torch.randn(10, 10, generator=_random)
    _missing = torch.randperm(100, generator=_random).view(10, 10) >= round(100 * rate.value)
    _observed = _noisy.masked_fill(_missing, math.nan)
    _prior = sp.StructuredPrior(_hankel, 10.0**scale.value)
    _posterior = sp.complete(_observed, _prior, 10.0**noise.value)
    error = ((_posterior.mean - _truth).norm() / _truth.norm()).item()
    _caption = f"Relative error {error:.3f}. The truth was drawn with outputscale 100."
    mo.vstack([mo.md(_caption), sp.plotting.completion(_observed, _posterior)[0].figure])
    return (error,)


@app.cell
def _(mo, sp, torch):
    _features = sp.RandomFourierFeatures(784, (25, 25), phase=False)(sp.datasets.load().train_x)
    # The triangular factor has the singular values of the 4,000 rows, and keeps the slider quick.
    design = torch.linalg.qr(_features.flatten(1).double(), mode="r").R
    digits_scale = mo.ui.slider(
        -6, 0, 1, -6, label="log10 outputscale", show_value=True, debounce=True
    )
    mo.vstack([mo.md("## Posterior precision on a sample of MNIST"), digits_scale])
    return design, digits_scale


@app.cell
def _(design, digits_scale, math, mo, sp):
    curves = {}
    for _name in ("unstructured", "symmetric", "hankel", "circulant"):
        _prior = sp.StructuredPrior(
            getattr(sp, _name)((25, 25)), 10.0**digits_scale.value, math.inf
        )
        curves[_name] = sp.diagnostics.precision_spectra(_prior, design).posterior
    _caption = (
        f"The median singular value without structure is {curves['unstructured'].median():.1f}."
    )
    mo.vstack([mo.md(_caption), sp.plotting.spectra(curves)])
    return (curves,)


if __name__ == "__main__":
    app.run()
