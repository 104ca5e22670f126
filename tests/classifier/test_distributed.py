import json
import os
import subprocess
import sys

import torch

from tests.classifier import ranks
from tests.oracle import close
from torch_structprior.cli import main

LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def test_two_ranks_match_one(tmp_path):
    command = [sys.executable, "-m", "tests.classifier.ranks"]
    processes = [subprocess.Popen([*command, str(rank), tmp_path], env=LOOPBACK) for rank in (0, 1)]
    try:
        assert [process.wait(200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    zero, one = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    plain, learned = (
        ranks.answers(ranks.model().fit(*ranks.data(), learn=v)) for v in (False, True)
    )
    for results in (zero, one):
        for name in ("uneven", "empty", "partial", "alone", "learned"):
            for found, expected in zip(
                results[name], learned if name == "learned" else plain, strict=True
            ):
                close(found, expected, 1e-5 if name == "learned" else 1e-7)
        assert "different features" in results["seeds"]
        assert "different features" in results["functions"]
        assert "NaN or inf" in results["nan"]
    assert "rank 0 could not read its shard" in one["nan"]
    assert "lost contact" in zero["dead"]
    assert torch.equal(zero["after"][0], zero["uneven"][0])


def test_train_under_torchrun(capsys):
    arguments = ["train", "--train-size", "1001", "--device", "cpu", "--json"]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--nnodes=1"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launcher, "-m", "torch_structprior", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, env=LOOPBACK, timeout=300)
    assert main(arguments) == 0 and result.returncode == 0, result.stderr
    two, one = json.loads(result.stdout), json.loads(capsys.readouterr().out)
    assert (two["accuracy"], two["train_size"]) == (one["accuracy"], 1001)
    close(two["calibration_error"], one["calibration_error"], 1e-4)
