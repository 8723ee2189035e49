"""Train MaskablePPO and DQN, and compare them with a greedy test: python agents/train_sb3.py [EXPERIMENT]"""

import sys

import doe_rl

experiment = doe_rl.load_experiment(sys.argv[1] if len(sys.argv) > 1 else "hill")
runs = [
    doe_rl.train(experiment, agent=agent, out=f"runs/{experiment.name}-{agent}", progress=True)
    for agent in ("ppo", "dqn")
]
for policy, figures in doe_rl.benchmark(experiment, [*runs, "greedy"], progress=True)["policies"].items():
    print(f"{policy}: {figures['information']['mean']:.2f} nat")
