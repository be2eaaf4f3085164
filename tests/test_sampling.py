"""The samples of successive turns cover every variant of every test."""

import pytest

from tests.sampling import sample, turn_of_commit

TURNS = 9  # No variant waits longer than this.


@pytest.mark.parametrize("first", [0, 40_001])
def test_successive_turns_cover_every_collected_variant(first, every_variant):
    samples = [sample(every_variant, turn) for turn in range(first, first + TURNS)]
    assert set().union(*samples) == set(every_variant)


def test_every_test_runs_in_some_variant_on_every_turn(every_variant):
    tests = {item.function for item in every_variant}
    for turn in range(TURNS):
        assert {item.function for item in sample(every_variant, turn)} == tests


def test_the_turn_is_zero_without_a_repository_or_without_git(tmp_path, monkeypatch):
    monkeypatch.setenv("GIT_DIR", str(tmp_path))
    assert turn_of_commit(tmp_path) == 0
    monkeypatch.setenv("PATH", str(tmp_path))
    assert turn_of_commit(tmp_path) == 0
