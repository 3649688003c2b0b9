"""The .npz files of RandomMeas.jl."""

import zipfile

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst.io.archives import npz_array
from mpoqst.io.options import Options, Reading, hint
from mpoqst.measurements import ShotData


def read_randommeas(archive: zipfile.ZipFile, options: Options) -> Reading:
    """Version 0.2 writes the levels as 1 and 2, version 0.3 as 1 and 0, and hardware scripts as 0 and 1."""
    options.only("RandomMeas files", "outcomes")
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    settings = [name for name in ("measurement_settings", "local_unitaries") if name in names]
    if "measurement_results" not in names or not settings:
        raise InputError(
            f"expected measurement_results, and measurement_settings or local_unitaries; found {names[:8]}"
        )
    results = checks.index_array("measurement_results", npz_array(archive, "measurement_results"), 3, 3).astype("i1")
    if options.outcomes is None and results.max() < 2:
        raise InputError(
            "the results are 0 and 1, which is ambiguous: RandomMeas 0.3 writes 1 for state 0, and hardware scripts "
            f"write true bits. Give {hint('outcomes', 'inverted', 'bits')}"
        )
    codings = {"bits": results, "inverted": 1 - results, "one-based": results - 1}
    coding = checks.choice("outcomes, for a RandomMeas file,", options.outcomes or "one-based", codings)
    bits = checks.index_array(f"measurement_results, read as {coding},", codings[coding], 2, 3)
    return Reading(ShotData.from_unitaries(npz_array(archive, settings[0]), bits), f"RandomMeas npz, {coding} outcomes")
