"""Train a `StructuredGP` on MNIST by its marginal likelihood.

python examples/mnist_gp.py --root data --download
"""

import argparse

import torch
import torchvision

import torch_structprior as sp

# isort: split
import gpytorch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", help="torchvision's data folder")
parser.add_argument("--download", action="store_true")
parser.add_argument("--train-size", type=int, default=10_000)
parser.add_argument("--steps", type=int, default=30)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
args = parser.parse_args()

if args.root or args.download:
    train, test = (
        torchvision.datasets.MNIST(args.root or "data", split, download=args.download)
        for split in (True, False)
    )
    data = train.data / 255, train.targets, test.data / 255, test.targets
else:
    print("Using the package's sample of MNIST. For the full set, add --root data --download.")
    data = sp.datasets.load()
images, labels, test_images, test_labels = (tensor.to(args.device) for tensor in data)

x = images[: args.train_size].flatten(1)
y = torch.nn.functional.one_hot(labels[: args.train_size], 10).T.float()  # one row for each digit

prior = sp.StructuredPrior(sp.hankel((25, 25)), outputscale=1e-3, slack=1e-4)
features = sp.RandomFourierFeatures(784, (25, 25))
likelihood = gpytorch.likelihoods.GaussianLikelihood()
likelihood.noise = 0.1
model = sp.StructuredGP(x, y, likelihood, prior, features).to(args.device)

mll = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
for _ in range(args.steps):
    optimizer.zero_grad()
    loss = -mll(model(x), y).sum()
    loss.backward()
    optimizer.step()

model.eval()
with torch.no_grad():
    predicted = model(test_images.flatten(1)).mean.argmax(0)
print(f"test accuracy {(predicted == test_labels).float().mean():.3f}")
print(f"{prior}, noise {likelihood.noise.item():.3g}")
print("A slack close to the outputscale says that these weights have no Hankel structure.")
