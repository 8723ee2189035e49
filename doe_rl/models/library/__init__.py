"""The shipped models, one module each; see `doe_rl.models.catalogue`."""
