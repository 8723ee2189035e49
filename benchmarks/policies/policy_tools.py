"""What the policy studies share. A finished run is kept in runs/studies, so a study can be stopped and repeated."""

import time
from pathlib import Path

import numpy as np

import doe_rl
from doe_rl.agents.adaptivity_gain import play_batches, true_outcomes
from doe_rl.agents.learning import training
from doe_rl.agents.lookup import find_policy
from doe_rl.agents.runs import is_run
from doe_rl.support.storage import fresh_folder, read_json

HOME = Path("runs/studies")
TEST_SEED = 1000  # no run has it, so no run has seen these materials
training.clock = time.process_time  # equal time is then equal work, whatever else the machine does


def trained(experiment, label, *, agent="default", seed=0, overrides=None):
    folder = HOME / f"{experiment}-{label}-{seed}"
    return doe_rl.train(experiment, agent=agent, seed=seed, out=folder, overrides=overrides, resume=is_run(folder))


def seconds(run):
    return run.network()[1]["seconds"]


def same_time(run):
    """The overrides that give a rival as long as this run took."""
    return {"training.seconds": seconds(run), "training.iterations": 10**6, "deployment.specimens": 0}


def graded(experiment, policy, specimens=400, more=lambda game: {}, seed=0):
    """Each specimen's true score, whether it passed a limit, the share of its intervals that hold, and `more`."""
    experiment = doe_rl.load_experiment(experiment)

    def judge(game):
        held = []
        for specimen in range(len(game.episodes)):
            intervals, truth = game.episodes.estimate(specimen).interval(), game.specimens.truth(specimen)
            held.append(np.mean([low <= truth[name] <= high for name, (low, high) in intervals.items()]))
        return {**true_outcomes(game)._asdict(), "held": held, **more(game)}

    batches = play_batches(experiment, find_policy(policy, experiment), specimens, TEST_SEED + seed, judge)
    return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}


def with_interval(values, sign=""):
    return f"{np.mean(values):{sign}.3f} ± {1.96 * np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def show(label, grades, reference, key="scores"):
    print(
        f"{label:<28}{with_interval(grades[key])} nat, {with_interval(grades[key] - reference[key], '+')};"
        f" risk {grades['passed'].mean():.1%}, coverage {grades['held'].mean():.1%}",
        flush=True,
    )


def compare(experiment, policies, episodes):
    """Print a benchmark, with differences from the first policy, and return each episode's figures."""
    out = fresh_folder(f"studies/benchmark-{doe_rl.load_experiment(experiment).name}")
    result = doe_rl.benchmark(experiment, policies, episodes=episodes, out=out)
    print(f"\n{result['experiment']}, {episodes} specimens, against {Path(result['reference']).name} ({out})")
    for name, figures in result["policies"].items():
        mean = {
            key: _number(item["mean"]) for key, item in figures.items() if isinstance(item, dict) and "mean" in item
        }
        lead = {key: _number(value) for key, value in figures["difference"]["information"].items()}
        reach = lead["high"] - lead["mean"]
        print(
            f"{Path(name).name:<34}{mean['information']:7.3f} nat, {lead['mean']:+.3f} ± {reach:.3f};"
            f" error {mean['error']:.2f} %, coverage {mean['coverage']:.1f} %, NSE {mean['blind_nse']:.6f},"
            f" p99 {figures['ms_per_decision_p99']:.2g} ms; to match: {_number(figures['specimens_to_match']):.2f}"
            f" specimens, {_number(figures.get('decisions_to_match')):.0f} decisions",
            flush=True,
        )
    return read_json(out / "benchmark.json", "benchmark")["per_episode"]


def _number(value):
    return float("nan") if value is None else value
