"""Writers of each format that ictal reads. Each takes a path, and microvolts at `SFREQ` Hz.

Where the format has markers with a text, they mark one seizure from 2 s to 5 s.
"""

import struct
from datetime import UTC, datetime

import mne
import numpy as np
from helpers import write, write_edf

SFREQ = 200
LABELS = ("Fp1", "F7", "C3", "Cz")
START = datetime(2020, 1, 2, 3, 4, 5, tzinfo=UTC)


def raw_of(signal, labels=LABELS, types="eeg", markers=((2, 3, "seizure"),)):
    info = mne.create_info(list(labels), SFREQ, types)
    raw = mne.io.RawArray(signal * 1e-6, info, verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*markers, strict=True)) if markers else None)


def through_mne(path, signal, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw = raw_of(signal, **options)
    (raw.save if path.suffix == ".fif" else raw.export)(path, verbose="error")
    return path


def edf(path, signal):
    notes, is_bdf = [(2, 3, "seizure")], path.suffix == ".bdf"
    write_edf(path, signal, labels=LABELS, rates=SFREQ, notes=notes, bdf=is_bdf)


def _placed(size, *pieces):
    content = bytearray(size)
    for at, piece in pieces:
        content[at : at + len(piece)] = piece
    return bytes(content)


def _interleaved(signal, kind):
    return np.ascontiguousarray(np.round(signal).T, kind).tobytes()


def persyst(path, signal):
    sections = {
        "FileInfo": [
            f"File={path.stem}.dat", "FileType=Interleaved", f"SamplingRate={SFREQ}",
            "HeaderLength=0", "Calibration=1", f"WaveformCount={len(LABELS)}", "DataType=0",
        ],
        "Patient": ["BirthDate=-", "Sex=", "Hand=", "TestDate=01/02/2020", "TestTime=03:04:05"],
        "ChannelMap": [f"{label}-Ref={at + 1}" for at, label in enumerate(LABELS)],
        "Comments": ["2.0,3.0,0,1,Seizure"],
    }  # fmt: skip
    write(path, "".join(f"[{name}]\n" + "\n".join(own) + "\n" for name, own in sections.items()))
    write(path.with_suffix(".dat"), _interleaved(signal, "<i2"))


def nihon_kohden(path, signal, texts=(b"Sz onset", b"Sz end")):
    """The recorder numbers its inputs, and these are Fp1, F7, C3 and Cz."""
    name, inputs, control, wave = b"EEG-1100A V01.00", (0, 10, 4, 17), 1024, 0x17FE
    tenths = signal.shape[1] * 10 // SFREQ
    header = _placed(
        wave + 39 + 10 * len(inputs),
        (0, name),
        (129, name),
        (145, struct.pack("<BI", 1, control)),
        (control + 17, struct.pack("<BI", 1, wave)),
        (wave, b"\1"),
        (wave + 26, struct.pack("<HI", SFREQ, tenths)),
        (wave + 38, bytes([len(inputs)]) + b"".join(struct.pack("B9x", one) for one in inputs)),
    )
    with_marks = np.vstack([signal, signal[:1] * 0])
    write(path, header + _interleaved(with_marks * 65535 / 6400 + 2**15, "<u2"))
    rows = b"".join(
        struct.pack("20s25s", text, time)
        for text, time in zip(texts, (b"000002", b"000005"), strict=True)
    )
    log = (0, name), (145, struct.pack("<BI", 1, 1024)), (1025, name), (1042, b"\2"), (1044, rows)
    write(path.with_suffix(".LOG" if path.suffix.isupper() else ".log"), _placed(2048, *log))


def gdf(path, signal):
    count, seconds = len(LABELS), signal.shape[1] // SFREQ
    sizes = struct.pack("<q44xq3I", 256 * (count + 1), seconds, 1, 1, count)
    fields = [("16s", None), ("80s", b" "), ("8s", b"uV      "), ("d", -32768), ("d", 32767),
              ("q", -32768), ("q", 32767), ("80s", b" "), ("i", SFREQ), ("i", 3), ("32s", b"")]  # fmt: skip
    table = b"".join(
        struct.pack(f"<{code}", label.ljust(16).encode() if value is None else value)
        for code, value in fields
        for label in LABELS
    )
    records = b"".join(one.astype("<i2").tobytes() for one in np.hsplit(signal, seconds))
    write(
        path,
        b"GDF 1.25" + b"X X".ljust(160) + b"2020010203040500" + sizes + table + records + bytes(8),
    )


def nicolet(path, signal):
    header = {
        "start_ts": "2020-01-02 03:04:05.000",
        "num_samples": signal.shape[1],
        "sample_freq": SFREQ,
        "conversion_factor": 1,
        "num_channels": len(LABELS),
        "elec_names": f"[{','.join(LABELS)}]",
    }
    write(path.with_suffix(".head"), "".join(f"{key}={value}\n" for key, value in header.items()))
    write(path, _interleaved(signal, "<i2"))


def neuroscan(path, signal):
    count, samples = len(LABELS), _interleaved(signal, "<i2")
    setup = _placed(
        900,
        (0, b"Version 3.0"),
        (225, b"01/02/20\0\0" + b"03:04:05"),
        (370, struct.pack("<H4xH", count, SFREQ)),
        (864, struct.pack("<i", signal.shape[1])),
        (886, struct.pack("<i", 900 + 75 * count + len(samples))),
    )
    electrodes = (
        _placed(75, (0, label.encode()), (19, struct.pack("<2f", at % 2, at // 2)),
                (59, struct.pack("<f", 204.8)), (71, struct.pack("<f", 1)))
        for at, label in enumerate(LABELS)
    )  # fmt: skip
    write(path, setup + b"".join(electrodes) + samples + struct.pack("<B2i", 2, 0, 0))


def curry(path, signal):
    """Curry 8 has one header, and Curry 7 has its labels in a second."""

    def listed(name, rows):
        return f"\n{name} START\n{name} END\n{name} START_LIST\n{chr(10).join(rows)}\n{name} END_LIST\n"

    count = len(LABELS)
    header = (
        f"FileVersion = 804\nNumSamples = {signal.shape[1]}\nNumChannels = {count}\nNumTrials = 1\n"
        f"SampleFreqHz = {SFREQ}\nSampleTimeUsec = {10**6 // SFREQ}\nDataFormat = 6\n"
        "StartYear = 2020\nStartMonth = 1\nStartDay = 2\nStartHour = 3\nStartMin = 4\n"
        "StartSec = 5\nStartMillisec = 0\nAmplifierInfo = none\nDataByteOrder = INTEL\n"
        f"DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = {count}\nDEVICE_PARAMETERS END\n"
    ) + listed("IMPEDANCE_VALUES", [" ".join("5" * count)])
    labels = listed("LABELS", LABELS) + listed("SENSORS", [f"{n} 60 50" for n in range(count)])
    if path.suffix == ".cdt":
        write(path.with_suffix(".cdt.dpa"), header + labels)
    else:
        write(path, header)
        write(path.with_suffix(".rs3"), labels)
    write(path if path.suffix == ".cdt" else path.with_suffix(".dat"), _interleaved(signal, "<f4"))


def egi(path, signal):
    """Its inputs have only numbers."""
    sizes = (SFREQ, len(signal), 1, 0, 0, signal.shape[1], 0)
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 2, 3, 4, 5, 0, *sizes)
    write(path, header + _interleaved(signal, ">f4"))


def mff(path, signal):
    """A net of 32 electrodes and the reference, of which the first have the signal."""
    from mffpy.bin_writer import BinWriter
    from mffpy.writer import Writer

    path.parent.mkdir(parents=True, exist_ok=True)
    samples, writer = BinWriter(SFREQ, "EEG"), Writer(str(path))
    samples.add_block(np.resize(signal, (33, signal.shape[1])).astype(np.float32))
    writer.addxml("fileInfo", recordTime=START)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(samples)
    writer.write()


def eximia(path, signal):
    """It always has 64 inputs at 1450 Hz. These are Fp1, F7, C3 and Cz."""
    whole = np.zeros((64, signal.shape[1]))
    whole[[4, 10, 30, 32]] = signal / 0.07629510948348212
    write(path, _interleaved(whole, "<i2"))


def nedf(path, signal):
    montage = "".join(f"<Channel>{label}</Channel>" for label in LABELS)
    header = (
        "<NEDF><NEDFversion>1.4</NEDFversion>"
        "<NumberOfChannelsOfAccelerometer>3</NumberOfChannelsOfAccelerometer><EEGSettings>"
        f"<TotalNumberOfChannels>{len(LABELS)}</TotalNumberOfChannels>"
        f"<EEGSamplingRate>{SFREQ}</EEGSamplingRate><EEGMontage>{montage}</EEGMontage>"
        f"<NumberOfRecordsOfEEG>{signal.shape[1]}</NumberOfRecordsOfEEG></EEGSettings></NEDF>"
    )
    steps = np.frombuffer(_interleaved(signal * 6 * 8388607 / 2.4e6, ">i4"), "u1")
    rows = steps.reshape(-1, len(LABELS), 4)[..., 1:].reshape(signal.shape[1], -1)
    fives = np.pad(rows, ((0, 0), (0, 4))).reshape(len(rows) // 5, -1)
    write(path, header.encode().ljust(10240, b"\0") + np.pad(fives, ((0, 0), (6, 0))).tobytes())


def brainvision_protected(path, signal):
    """An `.ahdr` lists one channel fewer than its data have."""
    header = through_mne(path.with_suffix(".vhdr"), signal)
    write(path, header.read_text("utf-8").replace(".vmrk", ".amrk"))
    header.with_suffix(".vmrk").rename(path.with_suffix(".amrk"))
    header.unlink()
    write(path.with_suffix(".eeg"), _interleaved(np.vstack([signal, signal[:1]]) * 10, "<f4"))


WRITERS = {
    **dict.fromkeys((".edf", ".bdf", ".rec"), edf),
    **dict.fromkeys((".vhdr", ".set", ".fif"), through_mne),
    **dict.fromkeys((".cdt", ".dap"), curry),
    **{".ahdr": brainvision_protected, ".lay": persyst, ".eeg": nihon_kohden, ".gdf": gdf},
    **{".data": nicolet, ".cnt": neuroscan, ".raw": egi, ".mff": mff, ".nxe": eximia},
    ".nedf": nedf,
}
WITH_MARKERS = (".edf", ".bdf", ".rec", ".vhdr", ".ahdr", ".set", ".fif", ".lay", ".eeg")
