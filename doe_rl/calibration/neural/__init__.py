"""Calibration with neural networks. Importing this package does not import PyTorch."""

_PERCEPTRONS = ("forward-complex", "forward-split", "error-f1", "error-f2", "inverse-expert", "inverse-pca")
METHODS = dict.fromkeys((*_PERCEPTRONS, "bayesflow", "pels-vae", "iterative"), f"{__package__}.run:calibrate")
