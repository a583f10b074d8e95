"""Verdicts on disk, and how they settle into labels."""

import shutil

import numpy as np
import pytest
from helpers import commit, record, run
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import cohen_kappa_score

from ictal import IctalError
from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import IGNORED
from ictal.dataset.consensus import Consensus
from ictal.dataset.verdicts import Verdict, Verdicts

END = 30
spans = st.lists(st.integers(0, END), min_size=2, max_size=2, unique=True).map(sorted)
kinds = st.sampled_from(["seizure", "rejected", "unsure", "read"])


def said(kind, low, high, reader="a", **more):
    return Verdict(kind=kind, span=(low, high), reader=reader, **more)


def settled(verdicts, events=(), labelled=True):
    return [one[:3] for one in Consensus(verdicts, events, END, labelled=labelled).events()]


@given(st.lists(st.tuples(kinds, spans, st.sampled_from("abc")), max_size=7), spans, st.booleans())
def test_each_second_goes_to_the_majority(rows, label, labelled):
    calls = {reader: [None] * END for reader in "abc"}

    def depth(row):
        """`read` goes first, and a verdict after those of its reader that it is a part of."""
        own = {range(*span) for kind, span, who in rows if who == row[2] and kind != "read"}
        return row[0] != "read" and sum(set(range(*row[1])) <= set(other) for other in own)

    for kind, span, reader in sorted(rows, key=depth):
        for second in range(*span):
            if kind != "read" or second not in range(*label):
                calls[reader][second] = {"seizure": 1, "unsure": -1}.get(kind, 0)
    expected = []
    for second, votes in enumerate(zip(*calls.values(), strict=True)):
        if votes.count(1) != votes.count(0):
            expected.append(int(votes.count(1) > votes.count(0)))
        elif set(votes) != {None}:
            expected.append(-1)
        else:
            expected.append(1 if second in range(*label) else 0 if labelled else -1)
    own = [Event(label[0], label[1] - label[0], "sz", "")]
    found = Consensus([said(k, *span, who) for k, span, who in rows], own, END, labelled=labelled)
    assert record(segments=[(0, END)], events=found.events()).labels().tolist() == expected
    for pair in found.agreements():
        both = [
            two for two in zip(*map(calls.get, pair.readers), strict=True) if set(two) <= {0, 1}
        ]
        assert pair.seconds.sum() == len(both)
        if len(np.unique(both)) == 2:
            assert pair.kappa == pytest.approx(cohen_kappa_score(*zip(*both, strict=True)))


def test_bounds_and_types_replace_a_labels_and_an_untouched_label_stays_as_it_is():
    first, second = Event(2, 6, "sz_foc", "fnsz"), Event(20, 5, "sz_gen", "gnsz")
    moved = said("seizure", 4, 12, subject=(2, 8))
    assert settled([moved], [first, second]) == [(4, 8, "sz_foc"), (20, 5, "sz_gen")]
    assert Consensus([said("seizure", 2, 8)], [first], END, labelled=True).events() == [first]
    typed = [
        said("seizure", 2, 8, who, type=code) for who, code in (("a", "sz_gen"), ("b", "sz_uo"))
    ]
    assert settled(typed[:1], [first]) == [(2, 6, "sz_gen")]
    assert settled(typed, [first]) == [(2, 6, "sz")]


@pytest.mark.parametrize(("kind", "left"), [("rejected", []), ("unsure", [(4, 2, IGNORED)])])
def test_what_was_trimmed_off_a_label_stays_background(kind, left):
    assert settled([said(kind, 4, 6, subject=(2, 8))], [Event(2, 6, "sz", "")]) == left


def test_a_copy_of_a_file_does_not_bring_an_undone_verdict_back(tmp_path):
    first = (store := Verdicts(tmp_path)).add("k", said("seizure", 1, 2))
    shutil.copy(tmp_path / f"k/{first.id}.json", tmp_path / f"k/{first.id} - Copy.json")
    assert len(store.of("k")) == 1
    store.add("k", said("undo", 1, 2, replaces=[first.id]))
    assert not store.of("k")


def test_undo_brings_back_what_a_verdict_replaced(tmp_path):
    store = Verdicts(tmp_path)
    first = store.add("k", said("seizure", 1, 2, note='=ü\n"<b>'))
    second = store.add("k", said("unsure", 1, 2, replaces=[first.id]))
    assert [one.id for one in store.of("k")] == [second.id]
    store.add("k", said("undo", 1, 2, replaces=[second.id]))
    assert [one.dump() for one in store.of("k")] == [first.dump() | {"format": 1}]


def test_git_merges_two_branches_verdicts_on_one_event(tmp_path):
    run(tmp_path, "git", "init", "--initial-branch=main")
    commit(tmp_path)
    for branch in ("a", "b"):
        run(tmp_path, "git", "checkout", "-b", branch, "main")
        Verdicts(tmp_path).add("k", said("seizure", 1, 2, branch))
        commit(tmp_path)
    run(tmp_path, "git", "merge", "a")
    assert [one.reader for one in Verdicts(tmp_path).of("k")] == ["a", "b"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:20], "is damaged"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade ictal"),
        (lambda text: text.replace("seizure", "fit"), "kind: found 'fit'"),
        (lambda text: text.replace("2.0", "0.5"), "ends before it starts"),
    ],
)
def test_a_faulty_file_is_named(change, message, tmp_path):
    Verdicts(tmp_path).add("k", said("seizure", 1, 2))
    (file,) = tmp_path.glob("k/*")
    file.write_text(change(file.read_text()))
    with pytest.raises(IctalError, match=f"{file.name}.*{message}"):
        Verdicts(tmp_path).of("k")


def test_a_verdict_of_format_1_is_read_however_an_editor_saved_it(tmp_path):
    text = (
        '{"format": 1, "kind": "rejected", "span": [1, 2.5], "reader": "Zoë",\r\n"reason": "sleep"}'
    )
    (tmp_path / "k").mkdir()
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252"):
        (tmp_path / "k/1.json").write_bytes(text.encode(encoding))
        (found,) = Verdicts(tmp_path).of("k")
        assert (found.reader, found.span, found.reason) == ("Zoë", (1, 2.5), "sleep")
