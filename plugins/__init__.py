"""Interventions, written on the public interface.

Each names the blocks that it acts on in keyword fields, so that it fits any suitable model. The
defaults are the names in `seirs_sei` (for vaccination, `sir`; for antibodies, `sporogony`). A
population's name may stand for its compartments, and any setting may be a mapping by stratum.
"""

from compartmental_plugins.antibodies import TransmissionBlockingAntibodies
from compartmental_plugins.distancing import Distancing
from compartmental_plugins.drugs import (
    MassDrugAdministration,
    MosquitocidalDrug,
    TransmissionBlockingTreatment,
)
from compartmental_plugins.vaccination import Vaccination
from compartmental_plugins.vector_control import BedNets, IndoorSpraying, Larvicide

__all__ = [
    "BedNets",
    "Distancing",
    "IndoorSpraying",
    "Larvicide",
    "MassDrugAdministration",
    "MosquitocidalDrug",
    "TransmissionBlockingAntibodies",
    "TransmissionBlockingTreatment",
    "Vaccination",
]
