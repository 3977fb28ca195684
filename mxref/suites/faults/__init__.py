"""The catalogue of faults: plausible bugs, each a variant of the model with one stage swapped."""

from mxref.suites.faults.catalogue import CATALOGUE, faults_for
from mxref.suites.faults.fault import Fault, Mutant
from mxref.suites.faults.kills import Kills, find_kills
from mxref.suites.faults.trial import Trial

__all__ = ["CATALOGUE", "Fault", "Kills", "Mutant", "Trial", "faults_for", "find_kills"]
