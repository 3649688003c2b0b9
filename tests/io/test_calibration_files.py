import json

import pytest

import mpoqst as mq

ZEROS, ONES = {"00": 930, "10": 50, "01": 20}, {"11": 860, "10": 110, "01": 30}


@pytest.mark.parametrize(
    "content",
    [
        [ZEROS, ONES],
        [{"prepared": "00", "counts": ZEROS}, {"prepared": "11", "counts": ONES}],
        [[930, 20, 50, 0], [0, 30, 110, 860]],
        [[980, 20], [30, 970]],
    ],
)
def test_a_list_of_counts_is_refused_with_a_layout_that_is_read(content, tmp_path):
    (path := tmp_path / "calibration.json").write_text(json.dumps(content))
    with pytest.raises(mq.InputError, match="prepared") as refusal:
        mq.io.read_readout(path)
    message = str(refusal.value)
    path.write_text(message[message.index("{") : message.rindex("}") + 1])
    assert mq.io.read_readout(path).confusion[:, 1, 0].tolist() == [0, 0.03]


def test_a_list_of_counts_is_no_array_of_prepared_levels():
    with pytest.raises(mq.InputError, match="is a list"):
        mq.Readout.from_calibration([ZEROS, ONES])
