"""Gather the site's pages in build/docs: the manual, the README as home, and the API reference."""

import inspect
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from latex2mathml.converter import convert

import torch_structprior as sp

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "docs"
FORMULA = re.compile(r"^```math\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Only the members that the API page names are public. The others are hooks for torch and solvers.
LISTED = set(re.findall(r"\b[a-z]\w*", (ROOT / "docs" / "api.md").read_text("utf-8")))
LISTED -= {"forward", "named_modules", "arguments"}
TOPICS = {
    "Structures": "unstructured hankel toeplitz circulant constant tied symmetric skew_symmetric "
    "cyclic_symmetric centrosymmetric invariant triangular banded fixed_entries known_sums "
    "constrained eigenvector kron Structure",
    "Priors": "StructuredPrior Covariates Smooth RandomWalk Autoregression Precision",
    "Measurements": "Entries Points OuterProducts Poisson Binomial",
    "Posteriors": "complete maximize_evidence Posterior",
    "GPyTorch": "StructuredKernel StructuredMean StructuredGP StructuredPolynomialKernel "
    "InvariantKernel operators",
    "Classification": "StructuredClassifier RandomFourierFeatures PatchFourierFeatures "
    "LayeredFourierFeatures save load datasets",
    "scikit-learn": "sklearn",
    "Pictures and diagnostics": "plotting diagnostics",
}


def home() -> str:
    text = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    return re.sub(r"\[([^]]*)\]\(LICENSE\)", r"\1", text)


def entries(owner: ModuleType, name: str, prefix: str = "sp") -> Iterator[str]:
    """A mkdocstrings directive for a public name, or for each name of a module."""
    value, label = getattr(owner, name), f"{prefix}.{name}"
    if inspect.ismodule(value):
        for inner in value.__all__:
            yield from entries(value, inner, label)
        return
    own = [b for b in getattr(value, "__mro__", ()) if b.__module__.startswith(sp.__name__)]
    members = [m for m in dict.fromkeys(m for base in own for m in vars(base)) if m in LISTED]
    options = (
        f"heading: {label}, toc_label: {label.removeprefix('sp.')}, members: {members or False}"
    )
    yield f"::: {value.__module__}.{value.__name__}\n    options: {{{options}}}"


def reference() -> Iterator[str]:
    listed = " ".join(TOPICS.values()).split()
    if missing := set(sp.__all__) - set(listed):
        raise SystemExit(f"{sorted(missing)} have no topic in the API reference")
    yield from ("# API reference", "With `import torch_structprior as sp`.")
    for topic, names in TOPICS.items():
        yield f"## {topic}"
        for name in names.split():
            yield from entries(sp, name)


def with_mathml(markdown: str) -> str:
    """Browsers draw MathML themselves, so the site needs no script or font for formulas."""
    return FORMULA.sub(
        lambda found: f'<div class="formula">{convert(found[1], display="block")}</div>', markdown
    )


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    (PAGES / "reference.md").write_text("\n\n".join(reference()), "utf-8")
    (PAGES / "index.md").write_text(home(), "utf-8")
    for page in PAGES.glob("*.md"):
        page.write_text(with_mathml(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
