from pathlib import Path

import doe_rl


def test_a_stored_experiment_with_its_own_code_opens():
    with doe_rl.trusting_code():
        experiment = doe_rl.load_experiment(Path(__file__).parent / "v1" / "own-model")
    assert experiment.simulate({"a": 2.0}, [1.0, 3.0]).tolist() == [[2.5], [8.5]]
