import pytest

from tests.modules import compare


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("first", [0, 12])
def test_random_modules_train_as_in_a_loop_by_hand_and_some_fuse(first):
    outcomes = [compare(seed) for seed in range(first, first + 12)]
    assert outcomes.count("fused both ways") >= 3, outcomes


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_kernel_whose_constants_were_computed_under_autocast_passes_its_check():
    assert compare(10336) != "plain, with a warning"
