import pytest
import torch
from lightning.pytorch import LightningDataModule

import torch_sgphp as sg
from tests.inference.test_loaders import DATA, FEW, batches
from tests.runner.test_lightning import trainer
from tests.support import distance, fitted
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule

pytestmark = pytest.mark.filterwarnings("ignore")

TRAIN, HELD_OUT = batches(DATA[:4], shuffle=True), batches(DATA[4:], drop_last=True)


class Own(LightningDataModule):
    def train_dataloader(self):
        return TRAIN

    def val_dataloader(self):
        return HELD_OUT


@pytest.mark.parametrize(
    "data",
    [
        {"train_dataloaders": TRAIN, "val_dataloaders": HELD_OUT},
        {"datamodule": EventsDataModule(TRAIN, validation=HELD_OUT, test=HELD_OUT)},
        {"datamodule": Own()},
    ],
)
def test_a_trainer_takes_a_step_an_epoch_and_gives_the_answer_of_fit(data):
    whole, _ = fitted(DATA[:4], {"tolerance": 1.0}, **FEW)
    module, runner = SGPHPModule(sg.SGPHP(100.0, 6.0, **FEW), tolerance=1.0), trainer()
    runner.fit(module, **data)
    assert distance(module.model, whole) < 1e-6
    assert runner.global_step == runner.current_epoch == whole.record["steps"]
    scores = whole.log_likelihood(DATA[4:])
    assert runner.callback_metrics["ValidationLL"].item() == pytest.approx(scores.mean().item())
    (tested,) = runner.test(module, HELD_OUT, verbose=False)
    assert tested["TestLL"] == pytest.approx(scores.mean().item())
    torch.testing.assert_close(torch.cat(runner.predict(module, batches(DATA[4:]))), scores)


def test_a_checkpoint_goes_on_from_a_loader(tmp_path):
    first, second = (SGPHPModule(sg.SGPHP(100.0, 6.0, **FEW)) for _ in range(2))
    (stopped := trainer(max_epochs=3)).fit(first, TRAIN)
    stopped.save_checkpoint(path := tmp_path / "last.ckpt")
    trainer().fit(second, TRAIN, ckpt_path=path)
    assert distance(second.model, fitted(DATA[:4], **FEW)[0]) < 1e-6
