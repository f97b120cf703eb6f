import pytest

from tests.programs import compare


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("first", [0, 12])
def test_random_programs_agree_and_most_fuse(first):
    refusals = [reason for seed in range(first, first + 12) if (reason := compare(seed))]
    assert len(refusals) <= 6, refusals
