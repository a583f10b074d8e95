import pytest

from ictal.corpora.vocabulary import known_type


@pytest.mark.parametrize(
    ("label", "code"),
    [
        ("seiz", "sz"),
        ("TCSZ", "sz_gen_m_tonicClonic"),
        ("nesz", "bckg"),
        ("F-BTC", "sz_foc_f2b"),
        ("sz-foc-ia", "sz_foc_ia"),
        ("sz_uo_m_tonicMyio", "sz_uo_m"),
        ("impd", "ignore"),
        ("Focal seizure", "sz_foc"),
        ("no seizure", "bckg"),
        ("spindle", None),
    ],
)
def test_a_label_is_mapped_to_its_type(label, code):
    assert known_type(label) == code
