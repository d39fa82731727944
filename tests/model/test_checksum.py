"""A model keeps the checksum that its saved results have."""

from support import FORMATS, ROOT

import ghostsens as gs


def test_checksums_are_those_that_saved_results_have():
    for line in (FORMATS / "checksums.txt").read_text().splitlines():
        checksum, name = line.split()
        assert gs.load(ROOT / name).checksum == checksum, name
