"""The deployed agent, which checks its network against a plan, and the family of experiments that it serves."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import doe_rl
from doe_rl.agents.adaptivity_gain import play_and_score
from doe_rl.agents.family import reframed
from doe_rl.agents.lookup import find_policy, other_prior
from doe_rl.agents.network import Network
from doe_rl.agents.policies import FixedPolicy, LearnedPolicy
from doe_rl.agents.recipe import load_recipe
from doe_rl.agents.runs import open_run
from doe_rl.agents.switching import SwitchingPolicy
from doe_rl.envs.game import Game
from doe_rl.experiments.rules.observation import write_beliefs

RELEASED = Path(__file__).parents[1] / "formats" / "v2" / "agent" / "run-creep"
DISCRIMINATION = Path(__file__).parents[2] / "benchmarks" / "design" / "primary_creep.toml"


def random_network(experiment, outputs, history=None):
    generator, size = np.random.default_rng(0), Network([(np.zeros((0, 1)), np.zeros(1))], history=history)
    inputs = size.view(experiment.layout)[0].size + 2 * len(experiment.layout.limited)
    layer = generator.standard_normal((inputs, outputs)), generator.standard_normal(outputs)
    return Network([tuple(part.astype(np.float32) for part in layer)], history=history)


@pytest.fixture(scope="module")
def barely_trained(tmp_path_factory):
    brief = {"training.iterations": 1, "training.decisions": 320, "budget.decisions": 8}
    return doe_rl.train("creep", out=tmp_path_factory.mktemp("runs") / "creep", overrides=brief)


def test_a_useless_network_costs_nothing_against_the_best_design():
    experiment = doe_rl.load_experiment("steel-cyclic", {"budget.decisions": 8})
    network, recipe, best = random_network(experiment, 3), load_recipe("default"), find_policy("exhaustive", experiment)
    alone, checked, fixed = (
        play_and_score(experiment, policy, 8, seed=0).scores.mean()
        for policy in (LearnedPolicy(network, recipe), SwitchingPolicy(network, recipe, best), best)
    )
    assert alone + 0.5 < fixed - 0.03 < checked


def test_a_useless_plan_costs_nothing_against_the_network(monkeypatch):
    monkeypatch.setattr("doe_rl.agents.switching.Replanning.consider", lambda *_: None)  # the plan cannot be mended
    monkeypatch.setattr("doe_rl.agents.baselines.replan._MOST_ROUNDS", 0)
    experiment = doe_rl.load_experiment("hill")
    (weights, biases), wanted = random_network(experiment, 13).layers[0], find_policy("greedy", experiment)
    # This network repeats the move that `greedy` begins with, and the plan only goes to and fro.
    first = wanted.act(Game(experiment, 1, np.random.default_rng(0)).episodes, np.random.default_rng(0))[0]
    network = Network([(0.0 * weights, 1.0 * (np.arange(len(biases)) == first).astype(np.float32))])
    there, back = (experiment.action_names.index(f"{sign}e11") for sign in "+-")
    idle, recipe = FixedPolicy([there, back] * 2 + [there]), load_recipe("default")
    fixed, alone, checked = (
        play_and_score(experiment, policy, 4, seed=0).scores.mean()
        for policy in (idle, LearnedPolicy(network, recipe), SwitchingPolicy(network, recipe, idle))
    )
    assert fixed + 1.0 < alone < checked + 0.05


@settings(max_examples=10, derandomize=True, deadline=None)
@given(shift=st.floats(-2.0, 2.0), width=st.floats(0.3, 1.5), decisions=st.sampled_from([10, 20, 40]))
def test_a_network_reads_one_belief_alike_under_any_prior(shift, width, decisions):
    prior = {"median": 1e-4 * np.exp(2.0 * shift), "log_sd": 2.0 * width}
    trained = doe_rl.load_experiment("creep")
    present = trained.with_settings({"parameters.A": prior, "budget.decisions": decisions})
    network, mean, sds = random_network(trained, 4, history=15), np.array([[0.3, -1.0, 0.5, 0.0]]), np.full(4, 0.1)
    beliefs = (mean, sds), ((mean - [shift, 0, 0, 0]) / [width, 1, 1, 1], sds / [width, 1, 1, 1])
    outputs = []
    for experiment, (centre, spreads) in zip((trained, present), beliefs, strict=True):
        reader, seen = reframed(network, trained, experiment), np.zeros((1, experiment.layout.size), np.float32)
        write_beliefs(experiment.layout, centre, np.diag(1.0 / spreads)[None], seen)
        outputs.append(reader(seen[:, reader.view(experiment.layout)[1]])[0])
    np.testing.assert_allclose(*outputs, atol=1e-4)


@pytest.mark.parametrize("change", [{"parameters.A.median": 2e-3}, {"budget.decisions": 4}, {"noise.sd": 2e-4}])
def test_a_run_serves_its_family_safely_and_without_a_warning(barely_trained, change):
    experiment = doe_rl.load_experiment(barely_trained.folder, change)
    assert other_prior(barely_trained, experiment) is None
    agent = find_policy(barely_trained, experiment)
    assert isinstance(agent.policy, SwitchingPolicy)
    capped = experiment.with_settings({"budget.risk": 0.05})
    mine, plain = (play_and_score(experiment, x, 40, seed=0) for x in (agent, find_policy("replan", capped)))
    assert mine.passed.mean() < 0.2 and mine.scores.mean() > plain.scores.mean() - 0.2


@pytest.mark.parametrize("change", [{"parameters.A.median": 1.0}, {"budget.decisions": 17}])
def test_beyond_its_family_replan_takes_over(barely_trained, change):
    experiment = doe_rl.load_experiment(barely_trained.folder, change)
    assert other_prior(barely_trained, experiment).kind == "handover"
    assert not isinstance(find_policy(barely_trained, experiment).policy, SwitchingPolicy)


def test_a_fixed_test_from_an_agent_is_as_good_as_its_plan(barely_trained):
    plan = find_policy(barely_trained, barely_trained.experiment).policy.first_plan
    mine, planned = (doe_rl.design(barely_trained.folder, policy=x).information for x in (None, plan))
    assert mine > planned - 0.3


def test_a_released_run_still_plays_its_network_alone():
    run = open_run(RELEASED)
    assert type(run.policy_for(run.experiment, "agent")) is LearnedPolicy


def test_telling_models_apart_follows_the_readings():
    experiment = doe_rl.load_experiment(DISCRIMINATION)
    slow, fast = (doe_rl.simulate(experiment, "greedy", parameters={"A": a}).inputs[-1, 1] for a in (3e-6, 3e-4))
    assert slow > 1.5 * fast


def test_the_reward_for_telling_models_apart_is_what_the_readings_show():
    returns = []
    for k in (1e-6, 1.0):  # only the second is clearly of one model
        experiment = doe_rl.load_experiment(DISCRIMINATION, {"specimen.parameters": {"A": 2e-4, "n": 5, "k": k}})
        game = Game(experiment, 1, np.random.default_rng(0))
        for _ in range(6):
            game.step(np.array([[0.0, 0.3]]))
        trial = doe_rl.Trial(experiment, FixedPolicy([(0.0, 0.3)] * 6))
        for readings in game.episodes.readings[0].reshape(6, 2, 1):
            trial.ask()
            trial.tell(readings)
        odds = np.abs(np.diff(np.log(list(trial.probabilities().values())))).item()
        assert game.returns[0] == pytest.approx(0.5 * np.log1p(2.0 * odds), abs=0.05)
        returns.append(game.returns[0])
    assert abs(returns[1] - returns[0]) > 0.2
