"""TensorBoard logs, plots and reports."""
