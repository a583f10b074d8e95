"""Builders of each layout. Each writes one recording with its labels, and returns its path."""

import openpyxl
from helpers import write, write_edf, write_events

TRUTH = [(1, 1, [(10, 20), (40, 45)]), (1, 2, [(5, 8)]), (2, 1, [(30, 50)]), (2, 2, [])]
CSV_HEADER = "# version = csv_v1.0.0\n# duration = 60.00 secs\n#\nchannel,start_time,stop_time,label,confidence\n"


def edf(path, **options):
    return write_edf(path, seconds=60, **options)


def append(path, text):
    write(path, (path.read_text() if path.exists() else "") + text)


def szcore(root, patient, run, spans):
    stem = root / f"sub-{patient}/ses-01/eeg/sub-{patient}_ses-01_task-x_run-{run}"
    write_events(stem.with_name(f"{stem.name}_events.tsv"), spans, 60)
    return edf(stem.with_name(f"{stem.name}_eeg.edf"))


def mne_bids(root, patient, run, spans):
    path = edf(root / f"sub-{patient}/eeg/sub-{patient}_task-x_run-{run}_eeg.edf")
    if spans:
        rows = "".join(f"{a}.0\t{b - a}.0\tseizure\t1\t{a * 100}\n" for a, b in spans)
        write(
            path.with_name(path.name.replace("eeg.edf", "events.tsv")),
            f"\ufeffonset\tduration\ttrial_type\tvalue\tsample\n{rows}",
        )
    return path


def seizeit2(root, patient, run, spans):
    path = szcore(root, patient, run, spans)
    edf(path.parents[1] / "ecg" / path.name.replace("_eeg", "_ecg"), labels=["ECG SD"])
    edf(path.parents[1] / "mov" / path.name.replace("_eeg", "_mov"), labels=["ACC X"], rates=25)
    append(path.with_name(path.name.replace("eeg.edf", "events.tsv")), "55\t2\timpd\tn/a\t60\n")
    return path


def tusz_v1(root, patient, run, spans):
    path = edf(
        root
        / f"edf/train/0{run}_tcp_ar/000/0000000{patient}/s001_2003_01_01/0000000{patient}_s001_t00{run}.edf"
    )
    edges = [0, *(edge for span in spans for edge in span), 60]
    for suffix, code in ((".tse", "fnsz"), (".tse_bi", "seiz")):
        rows = [
            f"{edges[i]:.4f} {edges[i + 1]:.4f} {code if i % 2 else 'bckg'} 1.0000\n"
            for i in range(len(edges) - 1)
        ]
        write(path.with_suffix(suffix), "version = tse_v1.0.0\n\n" + "".join(rows))
    write(
        path.with_name(f"0000000{patient}_s001.txt"), b"\0 a clinical report that must not be read"
    )
    return path


def tusz_v2(root, patient, run, spans, part="train"):
    name = "abc"[patient] * 8
    path = edf(root / f"edf/{part}/{name}/s001_2013/01_tcp_ar/{name}_s001_t00{run}.edf")
    write(
        path.with_suffix(".csv_bi"),
        CSV_HEADER
        + ("".join(f"TERM,{a},{b},seiz,1.0\n" for a, b in spans) or "TERM,0,9,bckg,1.0\n"),
    )
    write(
        path.with_suffix(".csv"),
        CSV_HEADER
        + "".join(
            f"FP1-F7,{a},{b - 1},fnsz,1\nF7-T3,{a + 1},{b},fnsz,1\nT3-T5,{a},{a + 1},gnsz,1\n"
            for a, b in spans
        ),
    )
    return path


def tusz_channels(root, patient, run, spans):
    path = tusz_v2(root, patient, run, spans)
    path.with_suffix(".csv_bi").unlink()
    return path


def chbmit(root, patient, run, spans):
    case, number = f"chb{patient:02d}", " 1" * (len(spans) > 1)
    rows = "".join(
        f"Seizure{number} Start Time: {a} seconds\nSeizure{number} End Time:  {b} seconds\n"
        for a, b in spans
    )
    append(
        root / case / f"{case}-summary.txt",
        f"\nFile Name: {case}_0{run}+.edf\nFile Start Time: 26:10:00\nNumber of Seizures in File: {len(spans)}\n{rows}",
    )
    return edf(root / case / f"{case}_0{run}+.edf")


def siena(root, patient, run, spans):
    def clock(second):
        return f"23.59.{45 + second}" if second < 15 else f"00.00.{second - 15:02d}"

    for a, b in spans:
        append(
            root / f"PN0{patient}/Seizures-list-PN0{patient}.txt",
            f"\nSeizure n 1 (in sleep):\nFile name: PN0{patient}-{run}.edf \nRegistration start time: 23.59.45\nSeizure start time: {clock(a)}\nSeizure end time:{clock(b)}\n",
        )
    return (
        edf(root / f"PN0{patient}/PN0{patient}-{run}.edf", start="01.01.16 23.59.45")
        if spans
        else None
    )


def seizeit1(root, patient, run, spans):
    path = edf(root / f"P_ID0{patient}/P_ID0{patient}_r{run}.edf")
    write(
        path.with_name(f"{path.stem}_a1.tsv"),
        "# a comment\n" * 9 + "\n\n" + "".join(f"{a}\t{b}\tFIA\tleft temporal\n" for a, b in spans),
    )
    return path


def table(root, patient, run, spans):
    if not (root / "seizures.csv").exists():
        write(root / "seizures.csv", "file,start,stop\n")
    append(root / "seizures.csv", "".join(f"p{patient}/{run}.edf,{a},{b}\n" for a, b in spans))
    return edf(root / f"p{patient}/{run}.edf")


def workbook(root, patient, run, spans):
    path = edf(root / f"p{patient}/{run}.edf")
    book = (
        openpyxl.load_workbook(root / "Seizures.xlsx")
        if (root / "Seizures.xlsx").exists()
        else openpyxl.Workbook()
    )
    for row in [
        ["File", "Patient", "Onset", "Duration"],
        *([run, f"P{patient}", a, b - a] for a, b in spans),
    ]:
        book.active.append(row)
    book.save(root / "Seizures.xlsx")
    return path


def beside(root, patient, run, spans):
    write(
        root / f"p{patient}/{run}_seizures.csv",
        "start,end\n" + "".join(f"{a},{b}\n" for a, b in spans),
    )
    return edf(root / f"p{patient}/{run}.edf")


def inside(root, patient, run, spans):
    return edf(
        root / f"p{patient}/{run}.edf",
        notes=[(1, None, "Eyes closed"), *((a, b - a, "Seizure") for a, b in spans)],
    )


BUILDERS = {
    **dict.fromkeys((szcore, mne_bids, seizeit2), "bids"),
    **dict.fromkeys((tusz_v1, tusz_v2, tusz_channels), "tusz"),
    **{chbmit: "chbmit", siena: "siena", seizeit1: "seizeit1"},
    **dict.fromkeys((table, workbook, beside, inside), "plain"),
}
