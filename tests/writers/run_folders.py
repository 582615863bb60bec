"""Run folders in the formats of avism.x."""

import struct
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from support import BASE, BOX, HUBBLE, write

from avism_cli.runfolder.config_text import render_config


def configure(folder, **changes):
    write(folder / "config/voids.dat", render_config(replace(BASE, **changes)).encode())
    return folder


def records(items, order="<", piece=2**31):
    content = b""
    for item in items:
        raw = item if isinstance(item, bytes) else item.tobytes("F")
        starts = range(0, max(len(raw), 1), piece)
        for start in starts:
            part = raw[start : start + piece]
            content += struct.pack(f"{order}i", len(part) if start == starts[-1] else -len(part)) + part
            content += struct.pack(f"{order}i", -len(part) if start else len(part))
    return content


def binary(header, arrays, order="<", width=4, stream=False, piece=2**31):
    items = [header, *(np.asarray(array).astype(f"{order}f{width}") for array in arrays)]
    return header + b"".join(item.tobytes("F") for item in items[1:]) if stream else records(items, order, piece)


def particle_run(folder, columns, number=1, header="qf", redshift=0.0, count=None, form=None, **changes):
    head = struct.pack((form or {}).get("order", "<") + header, len(columns[0]) if count is None else count, redshift)
    write(folder / f"input_data/bin_file_part{number:05d}", binary(head, columns, **(form or {})))
    return configure(folder, **{"has_velocity": len(columns) == 7, **changes})


def grid_run(folder, fields, number=1, header="f", redshift=0.0, form=None, **changes):
    head = struct.pack((form or {}).get("order", "<") + header, redshift)
    write(folder / f"input_data/bin_file_grid{number:05d}", binary(head, fields, **(form or {})))
    return configure(
        folder, **{"kind": "grid", "input_size": fields[0].shape, "has_velocity": len(fields) == 4, **changes}
    )


def add_mask(folder, mask):
    write(folder / "input_data/mask.dat", struct.pack("<i3f", len(mask), -40, 40, 80) + mask.astype("i1").tobytes("F"))


def add_randoms(folder, random, count=20000):
    columns = [*random.uniform(-40, 40, (3, count)), np.ones(count)]
    write(folder / "input_data/rands.dat", binary(struct.pack("<i", count), columns))


def hdf5_run(
    folder, columns, name="simu_arepo/snap_001", code="arepo", shares=(1,), redshift=0.0, dtype="f8", kind=1, **changes
):
    """Chunk k holds `shares[k]` parts of the particles."""
    length, h = (3.085678e21 if code == "arepo" else 3.085678e24), (1 if code == "swift" else HUBBLE)
    scale, columns = h * 3.085678e24 / length, np.array(columns, float)
    ends = np.cumsum([0, *shares]) * columns.shape[1] // sum(shares)
    for index in range(len(shares)):
        part = columns[:, ends[index] : ends[index + 1]]
        path = folder / (f"{name}.{index}.hdf5" if len(shares) > 1 else f"{name}.hdf5")
        path.parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(path, "w") as file:
            header, this_type = file.create_group("Header").attrs, np.arange(2 if code == "gadget" else 6) == kind
            header.update(NumPart_ThisFile=part.shape[1] * this_type, NumPart_Total=columns.shape[1] * this_type)
            header.update(
                NumFilesPerSnapshot=len(shares), MassTable=0.0 * this_type, BoxSize=BOX * scale, Redshift=redshift
            )
            if code == "swift":
                header.update(BoxSize=[BOX] * 3, Redshift=[redshift], NumFilesPerSnapshot=[len(shares)])
                units = {
                    "length in cgs (U_L)": length,
                    "mass in cgs (U_M)": 1.98841e43,
                    "time in cgs (U_t)": length / 1e5,
                }
                file.create_group("Units").attrs.update({f"Unit {key}": [value] for key, value in units.items()})
            else:
                attributes = file.create_group("Parameters").attrs if code == "gadget" else header
                attributes.update(HubbleParam=h, UnitLength_in_cm=length, UnitMass_in_g=1.989e43)
            if part.size:
                file[f"PartType{kind}/Coordinates"] = ((part[:3].T + BOX / 2) * scale).astype(dtype)
                file[f"PartType{kind}/Velocities"] = (
                    part[3:6].T * (1 if code == "swift" else (1 + redshift) ** 0.5)
                ).astype(dtype)
                file[f"PartType{kind}/Masses"] = (part[6] * h / 1e10).astype(dtype)
    reader = "flamingo" if code == "swift" else "arepo"
    return configure(
        folder, **{"kind": "hdf5", "files": len(shares), "part_type": kind + 1, "hdf5_reader": reader, **changes}
    )


def gadget(
    path, columns, redshift=1.0, files=1, labelled=False, order="<", width=4, gadget4=False, per_mpc=1e3 * HUBBLE
):
    """The dark matter lies between some gas and some stars, and all but the stars have masses of their own."""
    for index, part in enumerate(np.array_split(columns.astype(float), files, axis=1)):
        counts, totals = ([2 * n, count, 0, 0, 3 * n, 0] for n, count in ((1, part.shape[1]), (files, len(columns[0]))))
        table, times = [0, 0, 0, 0, 0.5, 0], (1 / (1 + redshift), redshift)
        if gadget4:
            header = struct.pack(f"{order}12q9di4x2q", *counts, *totals, *table, *times, BOX * per_mpc, files, 0, 0)
        else:
            rest = *totals, 0, files, BOX * per_mpc, 0.31, 0.69, HUBBLE
            header = struct.pack(f"{order}6I8d2i6I2i4d", *counts, *table, *times, 0, 0, *rest).ljust(256, b"\7")
        rows = np.pad(part, ((0, 0), (2, 3)))
        blocks = {
            "HEAD": header,
            "POS ": ((rows[:3] + BOX / 2) * per_mpc).astype(f"{order}f{width}"),
            "VEL ": (rows[3:6] * (1 + redshift) ** 0.5).astype(f"{order}f{width}"),
            "ID  ": np.arange(rows.shape[1], dtype=f"{order}u4"),
            "MASS": (rows[6, :-3] * HUBBLE / 1e10).astype(f"{order}f{width}"),
        }
        items = []
        for label, block in blocks.items():
            items += [label.encode() + struct.pack(f"{order}i", len(records([block]))), block][not labelled :]
        write(Path(f"{path}.{index}" if files > 1 else path), records(items, order))
    return Path(f"{path}.{files - 1}" if files > 1 else path)
