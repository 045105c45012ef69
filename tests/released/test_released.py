"""What a release offered still works, and what it stored still opens."""

import json
from pathlib import Path

import pytest
import torch

import torch_sgphp as sg
from tests.released import record, record_v2, record_v3, record_v4, record_v5, record_v6, record_v7
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.selection.support import choose_supports
from torch_sgphp.nn.base import averaged
from torch_sgphp.runner.lightning import SGPHPModule

FOLDER = Path(__file__).parent / "v1"
LATER = {
    "v2": record_v2,
    "v3": record_v3,
    "v4": record_v4,
    "v5": record_v5,
    "v6": record_v6,
    "v7": record_v7,
}
NAMED = sorted(FOLDER.parent.glob("v*/surface.json"))
SURFACES = [json.loads(path.read_text()) for path in NAMED]
ANSWERS = torch.load(FOLDER / "answers.pt")

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def data():
    return record.events(FOLDER)


@pytest.mark.parametrize("surface", SURFACES, ids=[path.parent.name for path in NAMED])
def test_every_name_takes_the_calls_that_it_took(surface):
    for path, old in surface["names"].items():
        name, _, member = path.partition(":")
        thing = record.resolve(name)
        new = record.parameters(getattr(thing, member) if member else thing)
        if old is None:
            continue
        positional = [parameter for parameter in old if "POSITIONAL" in parameter]
        assert new[: len(positional)] == positional, path
        assert set(old) <= set(new), path
        assert all(added.endswith("optional") for added in set(new) - set(old)), path


@pytest.mark.parametrize("command", record.COMMANDS)
def test_every_flag_is_still_there(command):
    assert {flag for each in SURFACES for flag in each["flags"].get(command, ())} <= set(
        record.flags(command)
    )


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_stored_model_gives_its_old_answers(kind, data):
    found = record.answers(sg.load(FOLDER / f"{kind}.pt"), data)
    torch.testing.assert_close(found, ANSWERS[kind], rtol=1e-5, atol=1e-7)


def assert_predicts_as_well(model, old, events):
    """On 40 new sequences of the process that gave the stored events, to 0.002 nats an event."""
    unseen = events(sg.analysis.CASES[2].simulate(40, seed=1))
    new, old = (averaged(each).log_likelihood(unseen).sum() for each in (model, old))
    assert new > old - 2e-3 * unseen.num_events


def assert_fitted_alike(model, data, kind):
    """The first stage's optimum is the same. Mean field goes on to correct it, and EM does not.

    One sequence's optimum is so flat that the stored batch had stopped 3% short of it.
    """
    for new, old in zip(model.curves, sg.load(FOLDER / f"{kind}.pt").curves, strict=True):
        found, expected = (
            c.axis.interpolate(c.gp.posterior_mean(c.gp.moments(c.factors())), old.grid)
            for c in (new, old)
        )
        assert (found - expected).abs().max() < (3e-2 if kind == "batch" else 5e-3) * expected.max()
    assert_predicts_as_well(model, sg.load(FOLDER / f"{kind}.pt"), record.labelled)
    if model.inference == "em":
        found = record.answers(model, data)
        for name in ("baseline", "trigger", "ratio"):
            expected = ANSWERS[kind][name]
            assert (found[name] - expected).abs().max() < 1e-2 * expected.max(), name


@pytest.mark.parametrize("kind", [kind for kind in record.KINDS if kind not in ("gibbs", "auto")])
def test_a_new_fit_reaches_the_old_optimum(kind, data):
    # The preset would take thousands of plain updates to the same optimum.
    sg.fit(model := record.new_model(kind), data, progress=False, accelerate=True)
    assert_fitted_alike(model, data, kind)


def test_a_chosen_support_is_the_old_one_with_room_for_the_tail_that_it_cut_off(data):
    old, new = sg.load(FOLDER / "auto.pt"), record.new_model("auto")
    assert choose_supports(new, data, Options(), spells=None)[0] == pytest.approx(old.support)
    sg.fit(pinned := sg.SGPHP(100.0, old.support, **record.FEW), data, progress=False)
    assert_fitted_alike(pinned, data, "auto")
    sg.fit(new, data, progress=False)
    truth = sg.analysis.CASES[2].branching_matrix
    assert old.support < new.support
    assert abs(new.branching_ratio() - truth) < abs(old.branching_ratio() - truth)


@pytest.mark.parametrize("kind", record.RESUMED)
def test_a_stored_checkpoint_resumes(kind, data):
    module, path = SGPHPModule(record.new_model(kind), log_every=100), FOLDER / f"{kind}.ckpt"
    record.train(module, data, 300, path)
    assert module.report.objective[:6] == torch.load(path)["torch_sgphp"]["fitter"]["history"]
    assert module.report.converged
    assert_fitted_alike(module.model, data, kind)


@pytest.mark.parametrize(("version", "kind"), [(v, k) for v in LATER for k in LATER[v].KINDS])
def test_a_stored_model_of_a_later_version_gives_its_old_answers(version, kind):
    folder, recorder = FOLDER.with_name(version), LATER[version]
    found = recorder.answers(sg.load(folder / f"{kind}.pt"), recorder.events())
    torch.testing.assert_close(found, torch.load(folder / "answers.pt")[kind], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("version", "kind"), [(v, k) for v in LATER for k in LATER[v].RESUMED])
def test_a_stored_checkpoint_of_a_later_version_resumes(version, kind):
    folder, recorder = FOLDER.with_name(version), LATER[version]
    module, data = SGPHPModule(recorder.new_model(kind), log_every=100), recorder.events()
    record.train(module, data, 300, folder / f"{kind}.ckpt")
    old = sg.load(folder / f"{kind}.pt")
    assert module.report.converged
    restarted = any("warm start" in note for note in module.report.warnings)
    assert restarted == ((version, kind) == ("v4", "feedback"))
    if "objective" in old.record:
        assert module.report.objective[-1] == pytest.approx(old.record["objective"], abs=0.05)
    assert_predicts_as_well(module.model, old, recorder.labelled)


def test_screening_keeps_one_of_the_links_that_stand_in_for_each_other():
    """The stored types take turns, so several earlier ones foretell each equally well."""
    sg.fit(model := record_v3.new_model("network"), record_v3.events(), progress=False)
    assert model.trigger.kept.any(1).all()
    assert_predicts_as_well(
        model, sg.load(FOLDER.with_name("v3") / "network.pt"), record_v3.labelled
    )
