"""The rubbers against FElupe, closed forms and a direct quadrature, and fitted to measured data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

import doe_rl
from doe_rl.data.batches import read_tests
from doe_rl.data.settings import DataSettings
from doe_rl.models.catalogue import build_model
from doe_rl.support.errors import ModelError, UserError

STRETCH = np.linspace(0.6, 4.0, 18)
# law: its parameters, and FElupe's function and arguments
LAWS = {
    "neo-hooke": ([0.2], "neo_hooke", {"mu": 0.4}),
    "mooney-rivlin": ([0.2, 0.05], "mooney_rivlin", {"C10": 0.2, "C01": 0.05}),
    "yeoh": ([0.2, -0.002, 1e-4], "yeoh", {"C10": 0.2, "C20": -0.002, "C30": 1e-4}),
    "ogden": ([0.4, 1.3, 0.003, 5, 0.01, -2], "ogden", {"mu": [0.4, 0.003, 0.01], "alpha": [1.3, 5, -2]}),
    "arruda-boyce": ([0.3, 4.0], "arruda_boyce", {"C1": 0.3, "limit": 4.0}),
}


def rubber(**options):
    return build_model({"name": "rubber", **options})


def viscous(**options):
    return build_model({"name": "rubber_viscous", "law": "neo-hooke", "terms": 2, **options})


def in_mode(mode, *columns):
    return np.column_stack([*columns, np.full(len(columns[0]), mode)])


@pytest.mark.parametrize("law", LAWS)
def test_each_law_agrees_with_felupe_in_each_mode(law):
    pytest.importorskip("tensortrax")
    fem = pytest.importorskip("felupe")
    values, name, arguments = LAWS[law]
    peer = fem.Hyperelastic(getattr(fem, name), **arguments)
    curves = peer.view(incompressible=True, ux=STRETCH, bx=STRETCH, ps=STRETCH)
    for mode, (_, force, _) in enumerate([curves.uniaxial(), curves.biaxial(), curves.planar()]):
        ours = rubber(law=law).simulate(values, in_mode(mode, STRETCH))[:, 0]
        # FElupe nudges equal principal stretches apart, which only Ogden's law needs.
        assert_allclose(ours, force, rtol=1e-4 if law == "ogden" else 1e-9, atol=1e-7)


@pytest.mark.parametrize("law", LAWS)
def test_the_shear_modulus_is_a_third_of_the_initial_slope(law):
    model, values = rubber(law=law), LAWS[law][0]
    modulus = eval(model.formulas["shear_modulus"][0], dict(zip(model.parameter_names, values, strict=True)))
    assert model.simulate(values, [1 + 1e-6])[0, 0] == pytest.approx(3e-6 * modulus, rel=1e-4)


def test_a_rubber_is_uniaxial_unless_told():
    stress = doe_rl.load_experiment("rubber", {"model.law": "neo-hooke"}).simulate({"C10": 0.2}, STRETCH)
    assert_allclose(stress[:, 0], 0.4 * (STRETCH - STRETCH**-2), atol=1e-12)
    for impossible in ([[0.0, 0]], [[2.0, 3]]):
        with pytest.raises(ModelError, match="stretch must be positive"):
            rubber(law="neo-hooke").simulate([0.2], impossible)


@pytest.mark.parametrize("form", ["abaqus", "nominal"])
def test_a_jump_relaxes_as_its_prony_series(form):
    time = np.array([0.0, 0.5, 3, 40, 1000])
    stress = viscous(form=form).simulate([0.2, 2, 1, 0.5, 30], np.c_[time, time * 0 + 2])[:, 0]
    assert_allclose(stress, 0.4 * 1.75 * (1 + 2 * np.exp(-time) + 0.5 * np.exp(-time / 30)))


@pytest.mark.parametrize("mode", range(3))
def test_the_abaqus_form_is_its_hereditary_integral(mode):
    """As the theory guide writes it: in instantaneous stresses, with the shares g, by the relative deformation."""

    def stretches(time):
        pulled = np.interp(time, [0, 4, 7], [1, 3, 1.5])
        across = [pulled**-0.5, pulled, 1.0][mode]
        return np.array([pulled, across, 1 / (pulled * across)])

    def instantaneous(time):
        cauchy = 0.4 * 3.5 * stretches(time) ** 2
        return cauchy - cauchy.mean()

    def faded(ago, now):
        past = instantaneous(now - ago) * (stretches(now) / stretches(now - ago)) ** 2
        return (2 / 3.5 * np.exp(-ago) + 0.5 / 3.5 / 30 * np.exp(-ago / 30)) * (past[0] - past[2])

    times = np.array([2.0, 4.0, 7.0, 12.0])
    expected = [
        (
            instantaneous(now) @ [1, 0, -1]
            - quad(faded, 0, now, (now,), points=np.clip(now - np.array([4, 7]), 0, now))[0]
        )
        / stretches(now)[0]
        for now in times
    ]
    inputs = in_mode(mode, times, [stretches(now)[0] for now in times])
    assert_allclose(viscous().simulate([0.2, 2, 1, 0.5, 30], inputs)[:, 0], expected, rtol=2e-3, atol=1e-3)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 12), st.integers(0, 999))
def test_relaxation_times_are_ordered_throughout_the_prior(terms, seed):
    experiment = doe_rl.load_experiment("rubber-viscous", {"model.terms": terms})
    values = experiment.prior.to_parameters(3 * np.random.default_rng(seed).standard_normal(len(experiment.prior)))
    named = dict(zip(experiment.model.parameter_names, values, strict=True))
    times = [named["tau1"], *(eval(experiment.model.formulas[f"tau{n}"][0], dict(named)) for n in range(2, terms + 1))]
    assert (np.diff(times) > 0).all()


def test_instability_is_found_in_a_mode_that_was_not_tested():
    tests = [in_mode(0, np.array([1.0, 1.1]))]
    (warning,) = rubber(law="yeoh").review(np.array([0.2, -0.01, 0.0]), tests)
    limit = float(warning.split("equibiaxial tension from ")[1].split(",")[0])
    stretch = np.linspace(1, 3, 2001)
    cauchy = rubber(law="yeoh").simulate([0.2, -0.01, 0.0], in_mode(1, stretch))[:, 0] * stretch
    assert (warning.kind, limit) == ("unstable", pytest.approx(stretch[np.argmax(cauchy)], rel=0.015))


@pytest.mark.parametrize("law", ["neo-hooke", "mooney-rivlin", "ogden", "arruda-boyce"])
def test_positive_moduli_are_stable(law):
    tests = [in_mode(0, STRETCH), in_mode(1, STRETCH)]
    assert rubber(law=law).review(np.array(LAWS[law][0], dtype=float), tests) == []


@pytest.mark.parametrize(
    ("name", "text", "settings", "mode"),
    [
        ("a.csv", "Stretch,Nominal stress [MPa]\n1,0\n2,1\n", {}, 0),
        ("a.csv", "Strain [%],Stress [kPa]\n0,0\n100,1000\n", {"constants": {"mode": "planar"}}, 2),
        ("nr_biaxial.csv", f"True strain,True stress [MPa]\n0,0\n{float(np.log(2))},2\n", {}, 1),
        ("a.csv", "Test,Pure shear\nExtension [mm],Force [N]\n0,0\n20,8\n", {"area": 8, "gauge_length": 20}, 2),
        ("a.csv", "Mode,lambda,stress [MPa]\nequibiaxial,1,0\nequibiaxial,2,1\n", {}, 1),
        ("a.csv", "stretch,mode,stress [MPa]\n1,2,0\n2,2,1\n", {}, 2),
    ],
)
def test_files_give_the_stretch_and_the_mode(tmp_path, name, text, settings, mode):
    (tmp_path / name).write_text(text)
    (record,) = read_tests([tmp_path / name], rubber(), DataSettings(**settings))
    assert_allclose(np.c_[record.inputs, record.readings], [[1, mode, 0], [2, mode, 1]])


@pytest.mark.parametrize(
    ("name", "text", "remedy"),
    [
        ("a.csv", "Stretch,Stress [MPa]\n1,0\n2,900000\n", "stress=Stress .MPa.:Pa"),
        ("a.csv", "Stretch,Stress [MPa]\n0.1,0.1\n2,1\n", "strain=Stretch"),
        ("shear.csv", "Stretch,Stress [MPa]\n1,0\n2,1\n", "mode=pure_shear"),
        ("a.csv", "Strain,Stress [MPa]\n0,0\n300,1\n", "strain=Strain:%"),
    ],
)
def test_a_doubtful_file_names_its_remedy(tmp_path, name, text, remedy):
    (tmp_path / name).write_text(text)
    with pytest.raises(UserError, match=remedy):
        read_tests([tmp_path / name], rubber(), DataSettings())


def test_a_rubber_in_compression_gets_a_negative_stress(tmp_path):
    for header, rows in (("Stretch,Compressive stress", "1,0\n0.4,2"), ("Compressive strain,Stress", "0,0\n0.6,2")):
        (tmp_path / "a.csv").write_text(f"{header} [MPa]\n{rows}\n")
        (record,) = read_tests([tmp_path / "a.csv"], rubber(), DataSettings())
        assert_allclose([record.inputs[1, 0], record.readings[1, 0]], [0.4, -2])


def test_treloars_three_modes_are_fitted_together(shared):
    path = shared("data/rubber/treloar.xlsx")
    with pytest.raises(UserError, match=":Pa'"):
        doe_rl.calibrate("rubber", path)
    fit = doe_rl.calibrate(doe_rl.load_experiment("rubber", {"data.columns.stress": "1:Pa"}), path)
    assert (fit.rows, fit.rmse) == (52, pytest.approx(0.066, abs=0.001))


def test_the_nominal_form_reaches_the_reference_on_vhb(shared):
    files = sorted(shared("data/rubber/vhb4910/0d01_1d5.xlsx").parent.glob("0d*.xlsx"))
    experiment = doe_rl.load_experiment("rubber-viscous", {"data.columns.stress": "3:kPa", "model.form": "nominal"})
    assert doe_rl.calibrate(experiment, files).rmse == pytest.approx(0.56e-3, abs=0.01e-3)


def test_the_band_keeps_the_scatter_of_specimens_that_the_model_misses(shared):
    """Values that were shifted to average to the batch's fit worse than its curve, and so would show no scatter."""
    files = sorted(shared("data/rubber/vhb4910/0d01_1d5.xlsx").parent.glob("0d*.xlsx"))
    unseen = files.pop(6)
    experiment = doe_rl.load_experiment("rubber-viscous", {"data.columns.stress": "3:kPa"})
    band = doe_rl.calibrate(experiment, files).predict(unseen)
    assert band.summary()["standard_deviations"]["scatter"] > 0.0
    assert band.coverage > 0.9
