import numpy as np
import pytest

from kalmon.filters.distributed import DistributedFilter, fuse
from tests.filters.distributed import reference
from tests.filters.distributed.reference import READINGS, SPANS

NETWORK = DistributedFilter(reference.MOTION, reference.SENSORS, *reference.PRIOR)


def test_fuses_to_the_central_filter_at_every_upload():
    schedule = ~np.isnan([np.concatenate(each) for each in READINGS])
    states = [None] * 3
    for part in slice(0, 1), slice(1, 12), slice(12, 30):
        for node in range(3):
            own = [each[node] for each in READINGS[part]]
            states[node] = NETWORK.run(
                node, own, SPANS[part], schedule=schedule[part], state=states[node]
            )
        expected = reference.central(SPANS[: part.stop], READINGS[: part.stop])
        reference.assert_same(fuse(states), expected)


def test_a_gap_that_the_other_nodes_cannot_know_of_is_refused():
    with pytest.raises(ValueError, match="schedule"):
        NETWORK.run(0, [1.0, np.nan])
