"""Probabilities proportional to size, by the textbook's iteration."""

import numpy as np


def inclusion_probabilities(sizes, n):
    sizes, certain = np.asarray(sizes, float), np.zeros(len(sizes), bool)
    while True:
        chances = np.where(certain, 1, (n - certain.sum()) * sizes / sizes[~certain].sum())
        if (chances <= 1 + 1e-12).all():
            return chances
        certain = chances >= 1
