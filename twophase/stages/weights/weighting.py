"""Weighting: every phase-one unit's weight after each step."""

import numpy as np
import pandas as pd

from twophase.errors import counted, notify
from twophase.stages.fieldwork.decisions import check_all_applied
from twophase.stages.fieldwork.households import HOUSEHOLD
from twophase.stages.stage import ID, Inputs, Tables, texts
from twophase.stages.units import assemble
from twophase.stages.weights.imputation import check_none_came_back
from twophase.stages.weights.weighted_sample import Weighting, first_phase_of, weighted_sample


def weight(settings: Weighting, inputs: Inputs) -> Tables:
    units = assemble(inputs.tables)
    sample = weighted_sample(settings, units, inputs.tables)
    if "phase_two" in units.phases and settings.imputation.get("phase_one"):
        first = weighted_sample(settings, first_phase_of(units), inputs.tables)
        check_none_came_back(first, inputs.tables)
    check_none_came_back(sample, inputs.tables)
    ids = units.table[ID]
    answered = {name: ids[outcome.respondent] for name, outcome in units.phases.items()}
    check_all_applied(inputs.tables, {"frame": ids, **answered})
    weights = pd.DataFrame({ID: ids, **sample._chain.step_weights(), "weight": sample.weights})
    phase = np.full(len(ids), "", object)
    for name, outcome in units.phases.items():
        phase[outcome.too_late & outcome.is_head] = name
        if late := int((phase == name).sum()):
            notify(
                f"{counted(late, 'return')} for {name} came after a draw had counted on there being "
                "none. They are left out, and listed in left_out.csv."
            )
    if HOUSEHOLD in units.table:
        ids = ids.mask(phase == "phase_one", units.table[HOUSEHOLD])
    too_late = pd.DataFrame({ID: ids.array[phase != ""], "draw": texts(phase[phase != ""])})
    return {"weights": weights, "too_late": too_late}
