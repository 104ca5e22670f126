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


def home() -> str:
    text = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    return re.sub(r"\[([^]]*)\]\(LICENSE\)", r"\1", text)


def reference(module: ModuleType, prefix: str) -> Iterator[str]:
    """A mkdocstrings directive for each public name."""
    for name in sorted(module.__all__, key=str.lower):
        value, label = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from reference(value, label)
            continue
        options = f"heading: {label}, toc_label: {label.removeprefix('sp.')}"
        yield f"::: {value.__module__}.{value.__name__}\n    options: {{{options}}}"


def with_mathml(markdown: str) -> str:
    """Browsers draw MathML themselves, so the site needs no script or font for formulas."""
    return FORMULA.sub(
        lambda found: f'<div class="formula">{convert(found[1], display="block")}</div>', markdown
    )


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    entries = ["# API reference", "With `import torch_structprior as sp`.", *reference(sp, "sp")]
    entries += reference(sp.sklearn, "sp.sklearn")
    (PAGES / "reference.md").write_text("\n\n".join(entries), "utf-8")
    (PAGES / "index.md").write_text(home(), "utf-8")
    for page in PAGES.glob("*.md"):
        page.write_text(with_mathml(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
