"""The default agent against its rivals: python benchmarks/policies/policy_adaptation.py SECONDS EXPERIMENT:TESTS...

Three agents train for at most so many processor seconds each, and share the tests. PPO gets the time of the first.
Differences are from the fixed design. With 0 tests it only times the decisions, for which the machine should be idle.
"""

import sys
import time

import numpy as np
from policy_tools import graded, same_time, show, trained

import doe_rl
from doe_rl.agents.optimised import optimised_policy
from doe_rl.agents.safety_filter import within_risk
from doe_rl.envs.specimens import Specimens


def milliseconds(experiment, agent, seed):
    """The processor time of each deployed decision, with the tracker's update."""
    trial = doe_rl.Trial(experiment, agent, seed)
    specimen = Specimens(experiment, 1, np.random.default_rng(seed))
    while not trial.done:
        began = time.thread_time()
        trial.tell(specimen.measure(trial.ask().inputs[None], np.ones(1, dtype=bool))[0])
        yield 1e3 * (time.thread_time() - began)


def in_parts(experiment, policies, tests):
    parts = [graded(experiment, policy, tests // len(policies), seed=seed) for seed, policy in enumerate(policies)]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def rank(name, experiment, design, agents, ppo, tests):
    policies, grades = {"fixed": design, "greedy": "greedy", "PPO": ppo, "replan": "replan"}, {}
    print(f"{name}, {tests} tests", flush=True)
    for label, players in {**{label: [x] * 3 for label, x in policies.items()}, "agent": agents}.items():
        grades[label] = in_parts(experiment, players, tests)
        show(label, grades[label], grades["fixed"])
    best = max(policies, key=lambda label: grades[label]["scores"].mean())
    show(f"agent against {best}", grades["agent"], grades[best])
    print("by seed:", (grades["agent"]["scores"] - grades[best]["scores"]).reshape(3, -1).mean(axis=1).round(3))


brief = {"training.seconds": float(sys.argv[1]), "deployment.specimens": 0}
for name, tests in (argument.split(":") for argument in sys.argv[2:]):
    experiment, runs = doe_rl.load_experiment(name), [trained(name, "brief", seed=x, overrides=brief) for x in range(3)]
    design = optimised_policy(experiment, 1.0)
    agents = [within_risk(run.agent_for(experiment, design), experiment) for run in runs]
    if int(tests):
        ppo = trained(name, "ppo", agent="ppo", overrides=same_time(runs[0]))
        rank(name, experiment, design, agents, ppo, int(tests))
    else:
        next(milliseconds(experiment, agents[0], 0))  # loads the kernels
        seeds = range(1 + 100 // experiment.decisions)
        times = [x for seed in seeds for x in milliseconds(experiment, agents[0], seed)]
        print(f"{name}: a decision takes {np.median(times):.0f} ms, and {np.quantile(times, 0.99):.0f} at 99 %")
