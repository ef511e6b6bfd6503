"""The design that `twophase init` proposes, with and without its take-all stratum.

python benchmarks/first_survey.py --data FOLDER [--replicates 1000]
"""

import argparse
import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import twophase as tp
from twophase.files.source import Source
from twophase.runner.readers.first_survey import Guess, survey_text

# Population, its size on the frame, and the variable that is collected.
CASES = [("swissmunicipalities", "POPTOT", "H00P01"), ("sweden", "P75", "RMT85")]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=1000)
parser.add_argument("--data", type=Path, required=True)
arguments = parser.parse_args()
warnings.simplefilter("ignore", tp.Notice)

for name, size, variable in CASES:
    units = pd.read_csv(arguments.data / f"{name}.csv")[["id", size, variable]]
    units = units.set_axis(["id", "size", "y"], axis="columns")
    with tempfile.TemporaryDirectory() as folder:
        units[["id", "size"]].to_csv(frame := Path(folder, "frame.csv"), index=False)
        text = survey_text(Guess.of(Source(str(frame)), None), {"path": frame.name})
        text = re.sub(r"seed: \d+", "seed: 1", text).replace("- {total: size}", "- {total: y}")
        text = text.replace("# variables: [screening]", "variables: [y]")
        for title, own in [("as proposed", text), ("without", text.replace("  certain:", "  #"))]:
            (path := Path(folder, "survey.yaml")).write_text(own)
            print(name, title, flush=True)
            print(tp.rehearse(path, units, arguments.replicates).T.to_string(header=False))
