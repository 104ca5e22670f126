"""One rank of `test_distributed.py`: `python -m tests.classifier.ranks RANK FOLDER`."""

import datetime
import os
import sys

import torch
import torch.distributed as dist

import torch_structprior as sp


def data():
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(5000) * 3 // 5000
    x = torch.randn(5000, 3, generator=generator, dtype=torch.float64) + torch.eye(3)[labels]
    return x, labels * 10


def model(features=None):
    prior = sp.StructuredPrior(sp.known_sums((3, 4), 1), slack=0.1)
    return sp.StructuredClassifier(prior, features or sp.RandomFourierFeatures(3, (3, 4), 2.0))


def answers(fitted):
    x = data()[0][::500]
    return [fitted(x), fitted.predict_proba(x), fitted.predict_variance(x), fitted.classes]


def failure(call):
    try:
        call()
    except (ValueError, RuntimeError) as error:
        return str(error)
    return "no error"


def main(rank, folder):
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, 2, rank)
    x, labels = data()
    uneven, empty = [slice(0, 900), slice(900, None)][rank], slice(0, 5000 * rank)
    fitted = model().fit(x[uneven], labels[uneven])
    halves = model().fit(x[rank:3000:2], labels[rank:3000:2])
    results = {
        "uneven": answers(fitted),
        "empty": answers(model().fit(x[empty], labels[empty])),
        "partial": answers(halves.partial_fit(x[3000 + rank :: 2], labels[3000 + rank :: 2])),
        "alone": answers(model().fit(x, labels, distributed=False)),
        "learned": answers(model().fit(x[uneven], labels[uneven], learn=True)),
        "seeds": failure(
            lambda: model(sp.RandomFourierFeatures(3, (3, 4), seed=rank)).fit(x, labels)
        ),
        "functions": failure(lambda: model(lambda v: v.repeat(1, 4) + rank).fit(x, labels)),
        "nan": failure(lambda: model().fit(x / rank, labels)),
    }
    if rank == 0:
        results["dead"] = failure(lambda: fitted.partial_fit(x, labels))
        results["after"] = answers(fitted)
    torch.save(results, f"{folder}/{rank}.pt")
    os._exit(0)  # rank 1 dies here, without a word


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
