"""What the report says of each step and statistic."""

import re
from datetime import UTC, datetime
from html import unescape

from support.methods import Played
from twophase.report.results import Results
from twophase.report.survey_report import report_of

SURVEY = """\
confidence: 90%
replicates: {count: 20}
weighting:
  - eligibility: {}
  - nonresponse: {propensity: staff, classes: 3}
  - trim: {upper: 3, relative: true}
  - poststratify: {to: phase_one}
  - calibrate: {to: totals.csv, variables: sales, by: region, method: logit, bounds: [0.5, 2]}
imputation:
  - impute: {variables: [food, other], model: ratio, using: sales}
  - parts: {total: sales, parts: [food, other]}
estimates:
  - {total: wages, design_effect: true}
  - {total: sales, weights: phase_one}
  - {crosstab: [kind, exports]}
  - {regression: wages, covariates: staff}
  - {difference: food, by: region}
  - {quantile: wages}
"""


def test_every_step_and_statistic_is_put_in_words_and_no_unit_is_named():
    played = Played(SURVEY)
    page = report_of(Results(played.survey, 1, datetime.now(UTC), played.output, [], [], {}))
    body = re.sub(r"<svg.*?</svg>", "", page.partition("<body>")[2], flags=re.DOTALL)
    text = " ".join(unescape(re.sub(r"<[^>]*>", " ", body)).split())
    for words in (
        "the status noncontact may be out of scope",
        "in 3 classes of a response propensity fitted on staff",
        "trimmed to at most 3 times their median",
        "number of units in phase one, within strata",
        "a file of totals on the number of units and sales, within each region",
        "factors between 0.5 and 2",
        "Missing values of food and other were imputed by a ratio to sales.",
        "20 bootstrap replicates",
        "90% interval",
        "Design effect",
        "Total of sales (from phase one)",
        "Proportion with kind = shop / exports = 1",
        "Tests of independence",
        "Coefficient in wages ~ staff",
        "Difference in the mean of food, by region",
        "Rank Phase one stratum Phase two stratum 1",
    ):
        assert words in text
    assert not re.search(r"\bnan\b", text, re.IGNORECASE)
    listed = played.output["influential_units"].head(5)
    assert not any(firm in text for firm in listed.firm)
