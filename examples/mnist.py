"""Classify MNIST to 99% with an exact posterior, in one pass and with no gradient steps.

python examples/mnist.py --root data --download
"""

import argparse

import torch
import torchvision

import torch_structprior as sp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", help="torchvision's data folder")
parser.add_argument("--download", action="store_true")
parser.add_argument("--train-size", type=int, default=60_000)
parser.add_argument("--steps", type=int, help="has no effect here; mnist_gp.py trains in steps")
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
images, labels, test_images, test_labels = data

features = sp.LayeredFourierFeatures((28, 28), deskew=True)
prior = sp.StructuredPrior(sp.unstructured(features.shape), outputscale=0.1)
model = sp.StructuredClassifier(prior, features).to(args.device)
model.fit(images[: args.train_size], labels[: args.train_size])

predicted, probabilities, variances = model.predict_all(test_images)
right = predicted == test_labels
print(f"test accuracy {right.float().mean():.4f}")
for name, chosen in (("right", right), ("wrong", ~right)):
    confidence, variance = probabilities[chosen].amax(1).mean(), variances[chosen].mean()
    print(f"where {name}: mean probability {confidence:.2f}, mean variance {variance:.3f}")
