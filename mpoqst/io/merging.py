"""Joining the data of several files, unless they are of different states."""

from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, groups_of
from mpoqst._support.errors import InputError
from mpoqst.io.options import FileData, Options, Reading
from mpoqst.io.tables.repeats import parts_p_value
from mpoqst.measurements import ExpectationData, GlobalData, PhotonData, ShotData
from mpoqst.measurements.homogeneity import FALSE_ALARM, rates_p_value, values_p_value


def joined(readings: list[Reading], options: Options) -> FileData:
    """The data of all the files, or one rank's share of it."""
    whole = [reading.data for reading in readings if not reading.is_share]
    shares = [reading.data for reading in readings if reading.is_share]
    if not whole or options.share is None or options.share[1] == 1:
        return _merged([reading.data for reading in readings], not options.pool and not shares)
    if isinstance(data := _merged(whole, not options.pool), GlobalData | PhotonData):
        raise InputError("the counts of a global POVM, and photon counts, cannot be shared among ranks")
    return _merged([data.share(*options.share), *shares], False)


def _merged(parts: list[Any], is_tested: bool) -> FileData:
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], GlobalData):
        raise InputError("the counts of a global POVM cannot be merged")
    data = parts[0].merge(*parts[1:])
    if is_tested and (chance := _p_value(data, parts)) is not None and chance < FALSE_ALARM:
        raise InputError(
            f"the {len(parts):,} files differ beyond chance in the settings that they share, so they are not of one "
            "state. Fit each with mq.fit_sweep (mpoqst sweep --over file), or average them with pool=True (--pool)"
        )
    return data


def _p_value(data: FileData, parts: list[Any]) -> float | None:
    """Of one state behind all the parts, or None if they cannot be compared. Pieces of one experiment are not."""

    def files(name: str) -> Array:
        return np.repeat(np.arange(len(parts)), [len(getattr(part, name)) for part in parts])

    # Accidentals do not scale with the brightness, as the test takes all counts to do.
    if isinstance(data, PhotonData) and not data.accidentals.any():
        rates = groups_of(files("counts"), data.groups)
        return rates_p_value(data._projector_numbers(), data.counts, data.exposures, rates)
    if isinstance(data, ExpectationData) and data.shots is not None:
        return values_p_value(data, data.variances, files("values"))
    if isinstance(data, ShotData) and data.n_settings < sum(part.n_settings for part in parts):
        return parts_p_value(data, files("counts"))
    return None
