"""POVMs, data containers, sources, simulation, planning and readout models."""

from typing import TypeAlias

from mpoqst.measurements.expectations import ExpectationData
from mpoqst.measurements.global_povm import GlobalData, GlobalPOVM
from mpoqst.measurements.photons import PhotonData
from mpoqst.measurements.povm import POVM
from mpoqst.measurements.process import ProcessData
from mpoqst.measurements.shots import ShotData
from mpoqst.measurements.source import Source

Counts: TypeAlias = ShotData | GlobalData
StoredData: TypeAlias = ShotData | GlobalData | ExpectationData | PhotonData
Data: TypeAlias = StoredData | Source | ProcessData

__all__ = [
    "POVM",
    "Counts",
    "Data",
    "ExpectationData",
    "GlobalData",
    "GlobalPOVM",
    "PhotonData",
    "ProcessData",
    "ShotData",
    "Source",
    "StoredData",
]
