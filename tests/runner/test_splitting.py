import json

import pytest
import torch

from torch_sgphp.runner.cli import parse


def load(*parts):
    config = parse(["fit", *" ".join(map(str, parts)).split()])
    return config, config.load()


def test_the_last_sequences_are_for_testing_and_those_before_for_validation(days, daily):
    config, split = load(days, daily, "--holdout 2 --validation 3")
    assert split.train.names[-1] == "2024-03-08"
    assert split.validation.names == ("2024-03-09", "2024-03-10", "2024-03-11")
    assert split.test.names == ("2024-03-12", "2024-03-13")
    assert config.build(split).window == 24


@pytest.mark.parametrize("flag", ["--holdout-tail 0.2", "--holdout-from 2024-03-12"])
def test_the_tail_of_one_long_sequence(days, flag, capsys):
    config, split = load(days, "--time DATE,TIME --unit day --validation-tail 0.25", flag)
    parts = (split.train, split.validation, split.test)
    assert [(float(p.scored_start), float(p.end)) for p in parts] == [(0, 6), (6, 8), (8, 10)]
    assert torch.equal(torch.cat([p.times[p.scored] for p in parts]), config.whole().times)
    assert torch.equal(split.test.times, config.whole().times)
    assert config.build(split).settings.baseline == "constant"
    assert "the baseline is constant" in capsys.readouterr().err


def test_a_date_cuts_between_days(days, daily):
    config, split = load(days, daily, "--holdout-from 2024-03-12")
    assert (len(split.train), len(split.test), config.build(split).window) == (8, 2, 24)


def test_the_splits_of_a_file(tmp_path):
    rows = [("train", [1.5]), ("test", [2.5, 3.5]), ("val", []), ("val", [4.25]), ("train", [0.5])]
    lines = (json.dumps({"split": name, "t_max": 9, "arrival_times": t}) for name, t in rows)
    (path := tmp_path / "a.jsonl").write_text("\n".join(lines))
    _, split = load(path, "--split train --validation-split val --test-split test --no-deround")
    assert [p.times.tolist() for p in (split.train, *split.held_out)] == [
        [1.5, 0.5],
        [4.25],
        [2.5, 3.5],
    ]
    for flags in ("--test-split test", "--split test --test-split test"):
        with pytest.raises(ValueError, match="split must name the training part"):
            load(path, flags)


def test_test_files_take_the_training_types_and_may_widen_the_window(tmp_path, capsys):
    (train := tmp_path / "train.csv").write_text("t,k,stop\n1.37,a,5\n2.91,b,5\n")
    (test := tmp_path / "test.csv").write_text("t,k,stop\n1.23,b,7\n")
    config, split = load(train, "--time t --types k --end stop --test-files", test)
    assert (split.test.types.tolist(), split.test.type_names) == ([1], ("a", "b"))
    model = config.build(split)
    assert (model.num_types, model.window) == (2, 7)
    assert "training sequences end by 5" in capsys.readouterr().err
    with pytest.raises(ValueError, match="more than one of the training and held-out parts"):
        load(train, "--test-files", train)


def test_a_tail_is_a_share_of_the_scored_time_and_first_survives_it(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,t\na,2\na,5\na,9\nb,6\nb,7\nb,9.5\n")
    flags = "--time t --sequence id --end 10 --no-deround --scored-from"

    def scored(*more):
        _, split = load(path, flags, *more)
        return [(p.names, p.times[p.scored].tolist()) for p in (split.train, split.test)]

    both = ("a", "b")
    assert scored("first --holdout-tail 0.5") == [(both, [5, 7]), (both, [9, 9.5])]
    assert scored("first --holdout-from 4") == [(("a",), []), (both, [5, 9, 7, 9.5])]
    assert scored("first --holdout-from 6") == [(("a",), [5]), (both, [9, 7, 9.5])]
    assert scored("6 --holdout-tail 0.2") == [(both, [9, 6, 7]), (both, [9.5])]


def test_sequences_that_are_all_history_are_left_out_with_a_note(days, daily):
    _, split = load(days, daily, "--scored-from 2024-03-06T12:00 --holdout 2")
    assert (len(split.train), split.train.scored_start[:2].tolist()) == (6, [12, 0])
    assert "Left out 2 sequences" in split.notes[-1]
