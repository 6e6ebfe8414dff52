"""Workers on hosts of their own, with nothing in common but a real S3 server."""

import numpy as np
import pytest
from genotypes import hard_calls
from helpers import command, needs

import dtsright
from benchmarks import bucket
from benchmarks.cohort import MAGIC, packed, write_labels, write_traits

SAMPLES, VARIANTS = 6000, 12_000  # enough for the polygenic fit to use workers


@pytest.mark.system
@needs("ip", "weed", root=True)
def test_the_file_is_served_once_and_a_lost_workers_share_again(here):
    rng, at = np.random.default_rng(0), np.arange(VARIANTS)
    calls = hard_calls(rng, SAMPLES, rng.uniform(0.1, 0.5, VARIANTS))
    (bed := here / "a.bed").write_bytes(MAGIC + packed(calls.T))
    write_labels(bed, range(SAMPLES), 1 + at // 1000, 1000 * (1 + at))
    traits = write_traits(here / "y.tsv", y=calls[:, ::40] @ rng.normal(0, 0.1, 300) + rng.standard_normal(SAMPLES))

    with bucket.site(bed, traits, 3) as site:
        served = site.fit(3, lose_at="Pass 5")
    command("fit", bed, "--response", traits, *bucket.FIT)
    np.testing.assert_allclose(served.coef, dtsright.load("model.json").coef_, atol=1e-6)
    assert 1 < served.share < 1.3 + 1 / 3, served.output
