"""Read a saved file within limits, so that a small one cannot take much memory or time."""

import math
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from ..random_effects import Places
from .record import Record

# In bytes, and in bytes for each of the file's. Deflate cannot compress by more than 1,032 to 1.
# Parsed text takes many times its own size, but that of real names compresses far less.
_ARRAY_LIMITS, _DOCUMENT_LIMITS = (2**36, 1100), (2**28, 200)


class Archive:
    """The members of an ``.npz`` file. Each is read only if it is asked for, and only once."""

    def __init__(self, file: BinaryIO) -> None:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a complete archive")
        self._zip, self._read = zipfile.ZipFile(file), set[str]()
        self._file_size, (most, ratio) = os.fstat(file.fileno()).st_size, _ARRAY_LIMITS
        self._limit = self._left = min(most, ratio * self._file_size)

    def document(self) -> bytes:
        member, (most, ratio) = self._zip.getinfo("document.npy"), _DOCUMENT_LIMITS
        limit = min(most, 2**20 + ratio * min(member.compress_size, self._file_size))
        if member.file_size > limit:
            raise ValueError(
                f"its document has {member.file_size:,} bytes, above its limit of {limit:,}"
            )
        return self.array("document").tobytes()

    def array(self, name: str) -> np.ndarray:
        member = self._zip.getinfo(f"{name}.npy")
        if name in self._read:
            raise ValueError(f"it names {name!r} twice")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name!r} is compressed in a way that save does not use")
        self._read.add(name)
        self.spend(member.file_size, repr(name))
        with self._zip.open(member) as stream:
            is_first = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
            size = member.file_size - stream.tell()
            if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != size:
                raise ValueError(f"{name!r} claims {shape} of {dtype}, but has {size:,} bytes")
            # An empty array may have any other length, which a product or a loop would then take.
            self.spend(0 if size else math.prod(filter(None, shape)), repr(name))
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    def spend(self, size: int, what: str) -> None:
        """Count bytes against the file's limit, before they are allocated."""
        self._left -= size
        if self._left < 0:
            raise ValueError(
                f"{what} needs {size:,} bytes, past this file's limit of {self._limit:,}"
            )


def check_record(record: Any, archive: Archive) -> Record:
    """Refuse shapes that disagree, since broadcasting would make large arrays of small ones."""
    if not isinstance(record, Record):
        raise ValueError("it holds no fit")
    covariates, scaling = record.covariates, record.scaling
    pairs = zip(covariates.names, covariates.labels, strict=True)
    archive.spend(sum(len(name) * len(labels or ()) for name, labels in pairs), "naming its labels")
    p, q = len(covariates.sources), len(record.outcomes.names)
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        (record.sites["B"], (p, q)),
        (record.sites["Omega"], (q, q)),
        *((x, (p,)) for x in (scaling.x_center, scaling.x_scale, record.indicators)),
        *((x, (q,)) for x in (scaling.z_center, scaling.z_scale, record.sites["intercept"])),
    ]
    if "loadings" in record.sites:
        shapes.append((record.sites["loadings"], (q, min(record.prior.num_factors, q))))
    if (composition := record.composition) is not None:
        shapes += [(x, (len(composition.outcomes),)) for x in (composition.loc, composition.scale)]
    if record.posterior is not None:
        shapes.append((record.posterior.inclusion, (q, p)))
    if (community := record.community) is not None:
        sizes = (len(community.effects), len(community.traits), len(community.covariates))
        shapes += [(community.effects, sizes), (community.deviations, sizes)]
        if record.posterior is None:
            d = 1 + len(community.columns)
            shapes += [(community.specific, (p, q)), (community.covariance, (q, d, d))]
    for layout, term in [] if record.terms is None else record.terms.parts:
        shapes += [(term.prior, (q, q)), (term.mean, (len(term.mean), q))]
        if isinstance(layout, Places):
            size = len(layout.places) * (len(layout.knots) + len(term.mean) + q)
        else:
            size = len(layout.labels) * q
        archive.spend(size, f"the term {layout.name!r}")
    for array, shape in shapes:
        if not isinstance(array, np.ndarray) or array.shape != shape:
            raise ValueError(f"an array of its fit has shape {np.shape(array)}, and not {shape}")
    if len(record.links) != q or len(record.outcomes.labels) != q:
        raise ValueError(f"it has {len(record.links)} links for {q} outcomes")
    return record
