"""Showing what was understood of a file."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.files import PathLike
from mpoqst.estimate.summary import loss_in_words
from mpoqst.io.options import BIT_ORDERS, FileData
from mpoqst.io.reading import read_all
from mpoqst.measurements import ExpectationData, PhotonData, ProcessData, ShotData
from mpoqst.measurements.frames import dual_alphabets, to_expectations
from mpoqst.measurements.maps.photon_design import one_site_means as photon_means


@dataclass(frozen=True)
class Inspection:
    """What `inspect` understood of a file. Print it for a summary.

    Attributes:
        data: The data, as `read` returns it.
        facts: The format, the sizes, the bit order, the coverage, and notes on what was assumed or left out.
        means: (n, d^2 - 1) one-site expectation values, NaN where there is none. For a channel it holds the diagonal
            of each site's own transfer matrix, averaged over the inputs of the others.
    """

    data: FileData
    facts: dict[str, Any]
    means: Array

    def __str__(self) -> str:
        labels = {"n_sites": "qubits" if self.data.local_dim == 2 else "sites"}
        titles = [labels.get(name, name.removeprefix("n_").replace("_", " ")) for name in self.facts]
        rows = [f"{title:11}{value}" for title, value in zip(titles, self.facts.values()) if title != "notes"]
        if notes := self.facts.get("notes"):
            rows += ["", "how it was read", *(f"  {note}" for note in notes)]
        names = "XYZ" if self.data.local_dim == 2 else [f"G{index + 1}" for index in range(self.means.shape[1])]
        title = "one-site transfer, P to P" if isinstance(self.data, ProcessData) else "one-site means"
        rows += ["", title, "site" + "".join(f"{name:>8}" for name in names)]
        for site, means in enumerate(self.means):
            rows.append(f"{site:4}" + "".join(f"{'-':>8}" if math.isnan(mean) else f"{mean:8.3f}" for mean in means))
        return "\n".join(rows)


def inspect(path: PathLike | Iterable[PathLike], *, sites: Iterable[int] | None = None, **options: Any) -> Inspection:
    """Read a file as `read` does, and describe what was understood. Try it first on any new kind of file.

    Args:
        path: One file or several.
        sites: The qubits to keep, in the order wanted.
        **options: Those of `read`.

    Returns:
        The `data`, the `facts` about it and its (n, d^2 - 1) one-site `means`. Print it for a summary.

    Example:
        >>> mq.write(mq.ShotData.from_counts({"XZ": {"01": 90, "11": 10}}), "counts.csv")
        >>> mq.io.inspect("counts.csv").means.round(6)  # X, Y and Z of each qubit
        array([[ 0.8,  nan,  nan],
               [ nan,  nan, -1. ]])
    """
    data, readings = read_all(path, sites, options)
    formats, notes = [reading.format for reading in readings], [note for reading in readings for note in reading.notes]
    notes += [f"warning, {code}: {message}" for code, message in data._warnings]
    order = "qiskit" if formats[0].lower().startswith("qiskit") else options.get("bit_order") or "left"
    facts = {"format": "; ".join(dict.fromkeys(formats)), "n_sites": data.n_sites, "local_dim": data.local_dim}
    facts["bit_order"] = BIT_ORDERS[order]
    return Inspection(data, facts | describe_data(data) | {"notes": list(dict.fromkeys(notes))}, one_site_means(data))


def describe_data(data: FileData) -> dict[str, Any]:
    """The numbers of settings and shots, and how much of the system they cover."""
    if isinstance(data, ExpectationData):
        n_strings = len(data.averaged())
        shots = None if data.shots is None or data.errors is not None else round(data.shots.sum())
        coverage = _share(n_strings, data.local_dim**2, data.n_sites, "strings")
        return {"n_settings": n_strings, "n_shots": shots, "coverage": coverage}
    if isinstance(data, PhotonData):
        return data.facts()
    if isinstance(data, ProcessData):
        coverage = _share(data.n_settings, data.povm.n_settings, data.n_sites, "pairs of an input and a basis")
        return {"n_settings": data.n_settings, "n_shots": data.n_shots, "coverage": f"a channel, with {coverage}"}
    if not isinstance(data, ShotData):
        seen = f"{np.count_nonzero(data.counts):,} of {len(data.counts):,} outcomes of a global POVM seen"
        return {"n_settings": 1, "n_shots": data.n_shots, "coverage": seen}
    coverage = _share(data.n_settings, data.povm.n_settings, data.n_sites, "settings")
    if data.povm.pauli_readout is None and data.povm.n_settings >= data.n_settings > 1:
        coverage = "each setting has its own local unitaries"
    blind = np.flatnonzero(np.isnan(one_site_means(data)).any(axis=1))
    coverage += f"; some operators unseen on {len(blind)} sites" if len(blind) else "; every one-site operator seen"
    lost = {} if (loss := data.loss) is None else {"loss": loss_in_words(loss)}
    return {"n_settings": data.n_settings, "n_shots": data.n_shots, "coverage": coverage, **lost}


def _share(count: int, base: int, n_sites: int, what: str) -> str:
    total = f"{base**n_sites:,}" if base**n_sites < 10**9 else f"{base}^{n_sites}"
    return f"{count:,} of {total} {what}"


def one_site_means(data: FileData) -> Array:
    """The `means` of an `Inspection`."""
    if isinstance(data, ProcessData):  # R[s, s] is entry s (d^2 + 1) of the Choi state, and entry 0 is left out
        return one_site_means(data.joint)[:, data.local_dim**2 :: data.local_dim**2 + 1]
    if isinstance(data, ShotData):
        duals = dual_alphabets(data)[:, :, 1:] * math.sqrt(data.local_dim)
        means = np.einsum("nl,nls->ns", data.label_counts, duals) / data.counts.sum()
        return np.where(duals.any(axis=1), means, np.nan)
    if isinstance(data, PhotonData):
        return photon_means(data)
    values = data.averaged() if isinstance(data, ExpectationData) else to_expectations(data)
    means = np.full((data.n_sites, data.local_dim**2), np.nan)
    single = np.count_nonzero(values.indices, axis=1) == 1
    means[values.indices[single].argmax(axis=1), values.indices[single].max(axis=1)] = values.values[single]
    return means[:, 1:]
