"""The sentence that says whether there is a map."""

from types import SimpleNamespace

import pytest

from tunefield.comparison.wording import verdict


@pytest.mark.parametrize(("surviving", "blames_shrinking"), [(0.0, False), (0.9, True)])
def test_shrinking_is_blamed_only_for_a_gain_that_survives_shuffling(surviving, blames_shrinking):
    shuffled = SimpleNamespace(gain=1, surviving=surviving, has_map=False, neighbours_agree=False)
    assert ("shrinking" in verdict(shuffled, None)) == blames_shrinking
