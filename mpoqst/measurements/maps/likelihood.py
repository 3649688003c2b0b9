"""The likelihood of each kind of data."""

from typing import Any

from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.measurements.maps.process import ProcessOutcomes
from mpoqst.measurements.photons import PhotonData
from mpoqst.measurements.process import ProcessData


def likelihood_of(data: Any) -> Outcomes:
    """The outcomes of any stored data, with equal rows added up."""
    if isinstance(data, ProcessData):
        return ProcessOutcomes(data.compressed())
    return PhotonOutcomes(data) if isinstance(data, PhotonData) else Outcomes.merged(data)
