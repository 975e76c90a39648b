"""Run methods on the random models, to count wrong numbers that pass and false alarms."""

import warnings
from typing import NamedTuple

import jax

import smcjax as sj

FAR, NEAR = 3.0, 0.3
# The first two cost N² a step.
METHODS = {
    "EIS": sj.EIS(256),
    "ImportanceFilter": sj.ImportanceFilter(256),
    "default": None,
    "Bootstrap": sj.Bootstrap(),
    "Guided": sj.Guided(),
    "Auxiliary": sj.Auxiliary(),
    "Twisted": sj.Twisted(),
    "LaplaceTwisted": sj.LaplaceTwisted(),
    "IAPF": sj.IAPF(),
    "KernelTwisted": sj.KernelTwisted(),
    "BatchTwisted": sj.BatchTwisted(),
    "GaussianImportance": sj.GaussianImportance(),
    "StudentImportance": sj.StudentImportance(),
}


class Outcome(NamedTuple):
    number: int
    error: float
    status: str

    @property
    def missed(self):
        return self.status == "OK" and not abs(self.error) <= FAR

    @property
    def near(self):
        return abs(self.error) < NEAR


def outcomes(trials, method):
    """One run for each of the numbered trials that the method serves, as a user would call it."""
    refused = set()
    for number, (model, y, exact, _) in trials.items():
        if (form := (model.dynamics, model.emission)) in refused:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sj.StatusWarning)
            try:
                value = sj.log_likelihood(model, y, method, key=jax.random.key(number))
            except ValueError as error:
                if "cannot serve" not in str(error):
                    raise
                refused.add(form)
                continue
        told = [str(w.message) for w in caught if w.category is sj.StatusWarning]
        status = told[0].split()[0].rstrip(":") if told else "OK"
        yield Outcome(number, float(value) - exact, status)
