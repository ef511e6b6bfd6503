"""A case-control study within the National Wilms Tumor Study cohort (Breslow and Chatterjee 1999).

python examples/wilms.py --data FOLDER

Relapse, stage and the hospital's reading of the tumour are known for all 4,028 children. Suppose
that the central laboratory, which reads better, sees only those who relapsed, those whose local
reading was unfavourable, and the study's random subcohort. The file holds its reading for everyone,
so the answer can be set beside the full cohort's.
"""

import argparse
from pathlib import Path

import pandas as pd

import twophase as tp


def fits(data):
    """The logistic regression of relapse, from the case-control sample and from the cohort."""
    raw = pd.read_csv(Path(data) / "nwtco.csv")
    cohort = raw.assign(
        unfavourable=raw.histol - 1,
        years=raw.age / 12,
        stage=raw.stage.astype(str),
        read=(raw.rel == 1) | (raw.instit == 2) | raw["in.subcohort"],
    )
    study = cohort.assign(unfavourable=cohort.unfavourable.where(cohort.read))
    samples = (
        tp.Sample(study, population="infinite").subsample("read", strata=["rel", "instit"]),
        tp.Sample(cohort, population="infinite"),
    )
    covariates = ["unfavourable", "stage", "years"]
    return [sample.regression("rel", covariates, model="logistic") for sample in samples]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder that holds nwtco.csv")
    sampled, full = fits(parser.parse_args().data)
    shown = sampled[["variable", "n", "estimate", "se"]]
    print(shown.assign(cohort=full.estimate, cohort_se=full.se).round(3).to_string(index=False))
