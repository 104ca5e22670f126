"""The public interface, and the shape of the package behind it."""

import ast
import graphlib
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import torch_structprior as sp

PACKAGE = Path(sp.__file__).parent
LAYERS = """_plumbing _checks _dense _sparse _support operators structures covariances measurements
solvers bounds low_rank inference features gp classifier diagnostics datasets plotting sklearn
cli"""
LAYERS = LAYERS.split()


def public(module=sp, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{name}.")
            continue
        yield prefix + name, value
        if inspect.isclass(value) and module is sp:
            own = [base for base in value.__mro__ if base.__module__.startswith(sp.__name__)]
            for member in sorted({m for base in own for m in vars(base) if not m.startswith("_")}):
                yield f"{name}.{member}", getattr(value, member)


def signatures():
    for name, value in [*public(), *public(sp.sklearn, "sklearn.")]:
        if not callable(value) or name in ("Structure", "Posterior"):  # users do not build these
            yield name
            continue
        parameters = inspect.signature(value).parameters.values()
        yield name + str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def test_names_and_signatures_are_pinned():
    pinned = (Path(__file__).parent / "fixtures" / "api.txt").read_text()
    assert list(signatures()) == pinned.splitlines()


def test_every_public_name_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert [name for name, value in public() if not inspect.getdoc(value)] == []
    assert [name for name in sp.__all__ if name not in manual] == []


def test_reprs_say_what_things_are():
    s = sp.hankel((3, 3))
    prior, base = sp.StructuredPrior(s), sp.StructuredPolynomialKernel(s, 0.5)
    posterior = prior.condition(sp.Entries([[0, 1]]), [1.0])
    assert repr(posterior) == "Posterior(hankel((3, 3)), rows=1, solver='entries')"
    assert repr(prior) == "StructuredPrior(hankel((3, 3)), outputscale=1, slack=0)"
    assert repr(base) == "StructuredPolynomialKernel(hankel((3, 3)), offset=0.5)"
    assert "order=2" in repr(sp.InvariantKernel(base, [[1, 0]]))
    assert "shape=(9, 5)" in repr(s.basis())


def imports():
    """For each module, as the parts of its path, the modules of this package that it imports."""
    files = {
        file.relative_to(PACKAGE).with_suffix("").parts: file for file in PACKAGE.rglob("*.py")
    }
    found = {}
    for parts, file in files.items():
        found[parts] = set()
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    choices = (*base, alias.name), base, (*base, "__init__")
                    found[parts].add(next(choice for choice in choices if choice in files))
    return {p: targets for p, targets in found.items() if p[0] in LAYERS}


def test_imports_point_one_way():
    upward = [
        (parts, target)
        for parts, targets in imports().items()
        for target in targets
        if target[0] in LAYERS and LAYERS.index(target[0]) > LAYERS.index(parts[0])
    ]
    assert upward == []


def test_imports_form_no_circle():
    assert list(graphlib.TopologicalSorter(imports()).static_order())


def test_importing_is_quiet_and_light():
    code = """import sys
from torch_structprior import *
print({'torchvision', 'matplotlib', 'torch_structprior.sklearn'} & set(sys.modules))"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("set()\n", "")


def test_a_prior_that_arrives_by_pickle_brings_the_wrappers():
    code = """import pickle, sys, torch_structprior as sp
assert "torch" not in sys.modules
prior = pickle.load(sys.stdin.buffer)
import gpytorch
model = gpytorch.Module()
model.first, model.second = gpytorch.Module(), gpytorch.Module()
model.first.prior = model.second.prior = prior
prior.register_prior("shared", gpytorch.priors.GammaPrior(2.0, 3.0), "outputscale")
assert len(list(model.named_priors())) == 1
import torch_structprior.classifier
assert type(prior) is sp.StructuredPrior and set(sp.__all__) < set(dir(sp))"""
    pickled = pickle.dumps(sp.StructuredPrior(sp.hankel((2, 2))))
    result = subprocess.run([sys.executable, "-c", code], input=pickled, capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
