"""What a release offered still works, and what it stored still opens."""

import json
from pathlib import Path

import pytest
import torch

import torch_sgphp as sg
from tests.released import record, record_v2, record_v3
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.selection.support import choose_supports
from torch_sgphp.runner.lightning import SGPHPModule

FOLDER = Path(__file__).parent / "v1"
LATER = {"v2": record_v2, "v3": record_v3}
SURFACES = [json.loads((FOLDER.with_name(v) / "surface.json").read_text()) for v in ("v1", *LATER)]
ANSWERS = torch.load(FOLDER / "answers.pt")

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def data():
    return record.events(FOLDER)


@pytest.mark.parametrize("surface", SURFACES, ids=["v1", *LATER])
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


def assert_answers_alike(found, answers):
    for name in ("baseline", "trigger", "ratio", "band", "interval"):
        tolerance = 3e-2 if name in ("band", "interval") else 1e-2
        assert (found[name] - answers[name]).abs().max() < tolerance * answers[name].max(), name


def assert_fitted_alike(model, data, kind):
    """The optimum is the same. On so little data, mean field goes on to correct it.

    One sequence's optimum is so flat that the stored batch had stopped 3% short of it.
    """
    for new, old in zip(model.curves, sg.load(FOLDER / f"{kind}.pt").curves, strict=True):
        found, expected = (
            c.axis.interpolate(c.gp.posterior_mean(c.gp.moments(c.factors())), old.grid)
            for c in (new, old)
        )
        assert (found - expected).abs().max() < (3e-2 if kind == "batch" else 5e-3) * expected.max()
    if model.inference == "em":
        assert_answers_alike(record.answers(model, data), ANSWERS[kind])


def test_a_new_pooled_fit_gives_the_old_answers(data):
    expected = torch.load(FOLDER / "pooled_answers.pt")
    for kind, found in record.pooled_answers(data).items():
        assert_answers_alike(found, expected[kind])


@pytest.mark.parametrize("kind", [kind for kind in record.KINDS if kind not in ("gibbs", "auto")])
def test_a_new_fit_reaches_the_old_optimum(kind, data):
    sg.fit(model := record.new_model(kind), data, progress=False)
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
    expected = torch.load(folder / "answers.pt")[kind]["log_likelihood"]
    assert module.report.converged
    torch.testing.assert_close(module.model.log_likelihood(data), expected, rtol=0, atol=0.05)
