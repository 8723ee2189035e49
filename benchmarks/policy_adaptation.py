"""Whether adapting to the specimen beats the best fixed design on hill-long: python benchmarks/policy_adaptation.py"""

from policy_tools import compare, trained

# Smaller rounds and more of them, and value targets that look further ahead, at the default's cost.
LONG_HORIZON = {"training.decisions": 1280, "training.iterations": 160, "training.value_lambda": 0.9}

runs = [trained("hill-long", "default", seed=seed) for seed in range(3)]
runs += [trained("hill-long", "long-horizon", seed=seed, overrides=LONG_HORIZON) for seed in range(3)]
compare("hill-long", ["optimised", *runs, "greedy", "random", "standard"], 400)
