"""Physics only: each model is its parameters, inputs, outputs and one step."""
