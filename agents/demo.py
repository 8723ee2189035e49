"""Train a policy, run it on a simulated specimen, and print estimate against truth."""

import tempfile

import doe_rl

experiment = doe_rl.load_experiment("hill")
with tempfile.TemporaryDirectory() as folder:
    run = doe_rl.train(experiment, out=folder, overrides={"training.iterations": 12}, progress=True)
    test = doe_rl.simulate(experiment, run)

print("\nThe policy chose:", *(experiment.action_names[action] for action in test.actions))
print(f"\n{'synthetic specimen':<20}{'truth':>8}{'estimate':>10}   95 % interval")
for name, (low, high) in test.estimate.interval(0.95).items():
    print(f"{name:<20}{test.truth[name]:8.4f}{test.estimate.mean[name]:10.4f}   {low:.4f} to {high:.4f}")
