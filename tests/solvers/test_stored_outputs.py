import numpy as np
import pytest
import stored_outputs


@pytest.mark.parametrize("case", stored_outputs.CASES)
def test_outputs_are_as_stored(case):
    """The tolerance is for other processors. If the change is meant, see ``stored_outputs.py``."""
    with np.load(stored_outputs.FILE) as stored:
        for field, values in stored_outputs.solve(case).items():
            expected = stored[f"{case}/{field}"]
            margin = (1e-3 * np.abs(expected).max() + 1e-9) * (values.dtype.kind != "i")
            np.testing.assert_allclose(values, expected, rtol=0, atol=margin, err_msg=field)
