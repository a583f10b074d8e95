"""Known faults of the public corpora. Each is put right from this table, and then reported."""

from typing import NamedTuple

from ictal.corpora.corpus import Problem


class Erratum(NamedTuple):
    layout: str
    subject: str
    """The case or file that it is about, or `*` for any."""
    field: str
    found: str
    used: str
    why: str

    def note(self, path: str) -> Problem:
        message = f"{self.field} {self.found!r} is taken as {self.used!r}: {self.why}."
        return Problem(path, "erratum", message, "note")


ERRATA = (
    Erratum("chbmit", "*", "patient", "chb21", "chb01",
            "the two cases are one person, who must stay on one side of every split"),
    Erratum("chbmit", "RECORDS-WITH-SEIZURES", "entry", "chb07/chb07_18.edf", "chb07/chb07_19.edf",
            "the summary names the right file"),
    Erratum("chbmit", "chb24", "listing", "absent", "seizure-free",
            "this case's summary lists only the files that have seizures"),
    Erratum("chbmit", "chb24_21.edf", "onset", "2804", "2804",
            "the binary .seizures file says 2404 s, and the summary is followed"),
    Erratum("siena", "*", "file name", "PN01.edf", "PN01-1.edf", "the list has the name wrong"),
    Erratum("siena", "*", "file name", "PN11-.edf", "PN11-1.edf", "the list has the name wrong"),
    *(
        Erratum("siena", "*", "file name", f"PNO6-{n}.edf", f"PN06-{n}.edf",
                "the list has the letter O for a zero")
        for n in range(1, 6)
    ),
    Erratum("siena", "PN00-3.edf", "end", "19.29.29", "18.29.29",
            "the listed end is after the recording's"),
    Erratum("siena", "PN05-3.edf", "registration start", "06.01.23", "06.01.13",
            "the EDF header's start is 10 s earlier"),
    Erratum("siena", "PN14-3.edf", "registration start", "16.17.45", "19.17.45",
            "the EDF header's start is 3 h later"),
    Erratum("seizeit1", "*", "stop", "None", "30",
            "no end was marked, so the seizure gets that many seconds, as in SzCORE's conversion"),
    Erratum("bids", "*", "label", "sz_uo_m_tonicMyio", "sz_uo_m",
            "SeizeIT2 misspells this code, so its parent type is used"),
)  # fmt: skip


def erratum(layout: str, subject: str, field: str, found: str) -> Erratum | None:
    matches = (
        known
        for known in ERRATA
        if (known.layout, known.field, known.found) == (layout, field, found)
        and known.subject in ("*", subject)
    )
    return next(matches, None)


def same_person(patient: str) -> Erratum | None:
    """CHB-MIT keeps its case names when it is converted, so this holds for every layout."""
    return erratum("chbmit", "*", "patient", patient)
