"""The likelihood of each kind of data."""

from typing import Any

from mpoqst.measurements.expectations import ExpectationData
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.measurements.maps.process import ProcessOutcomes
from mpoqst.measurements.maps.values import ValueOutcomes
from mpoqst.measurements.photons import PhotonData
from mpoqst.measurements.process import ProcessData


def likelihood_of(data: Any, as_counts: bool = False) -> Outcomes:
    """The outcomes of any stored data, with equal rows added up. `as_counts` is for `ValueOutcomes.of`."""
    if isinstance(data, ExpectationData):
        return ValueOutcomes.of(data, as_counts)
    if isinstance(data, ProcessData):
        return ProcessOutcomes(data.compressed())
    return PhotonOutcomes(data) if isinstance(data, PhotonData) else Outcomes.of(data.compressed())
