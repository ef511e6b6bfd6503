"""Response rates 1 to 6 of the American Association for Public Opinion Research (AAPOR)."""

from collections.abc import Mapping

import numpy as np

from twophase.arrays import Floats
from twophase.estimation.groups import ratio_or

DISPOSITIONS = ("complete", "partial", "refusal", "noncontact", "other", "unknown", "out_of_scope")
RATES = ("rr1", "rr2", "rr3", "rr4", "rr5", "rr6")


def response_rates(counts: Mapping[str, Floats]) -> dict[str, Floats]:
    """From the count, or weighted count, of each disposition in some groups of units.

    Units of unknown eligibility all count in rates 1 and 2, and none do in 5 and 6. In 3 and 4 they
    are eligible as often as the units whose eligibility is known. Even rates count partial answers.
    """
    answered = counts["complete"] + counts["partial"]
    eligible = answered + counts["refusal"] + counts["noncontact"] + counts["other"]
    share = ratio_or(eligible, eligible + counts["out_of_scope"], 1.0)
    bases = (eligible + counts["unknown"], eligible + share * counts["unknown"], eligible)
    rates = [
        ratio_or(top, base, np.nan) for base in bases for top in (counts["complete"], answered)
    ]
    return dict(zip(RATES, rates, strict=True))
