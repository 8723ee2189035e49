"""The default agent against its rivals: python benchmarks/policy_targets.py [hill steel-cyclic]

PPO and DQN get the wall time that the default agent took with the same seed, so use an idle machine.
"""

import sys

from policy_tools import compare, seconds, trained

SEEDS, SPECIMENS = range(5), 400

for name in sys.argv[1:] or ["hill", "steel-cyclic"]:
    learned = [trained(name, "default", seed=seed) for seed in SEEDS]
    clocks = [{"training.seconds": seconds(run), "training.iterations": 10**6} for run in learned]
    rivals = [trained(name, "ppo", agent="ppo", seed=seed, overrides=clocks[seed]) for seed in SEEDS]
    rivals.append(trained(name, "dqn", agent="dqn", overrides=clocks[0]))
    for run in learned + rivals:
        print(f"{run.folder.name}: {run.network()[1]['iterations']} iterations in {seconds(run):.0f} s")
    best_fixed = "exhaustive" if name == "hill" else "optimised"
    compare(name, [best_fixed, *learned, *rivals], SPECIMENS)
    compare(name, [learned[0], "greedy", "random", "standard"], SPECIMENS)
