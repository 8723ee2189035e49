"""Whether adapting to the specimen beats the best fixed design on hill-long: python benchmarks/policy_adaptation.py"""

from policy_tools import compare, trained

runs = [trained("hill-long", "default"), trained("hill-long", "head-start", overrides={"training.head_start": True})]
compare("hill-long", ["optimised", *runs, "greedy", "random", "standard"], 400)
