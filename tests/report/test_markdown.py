from markdown_it import MarkdownIt

from ictal.report.markdown import table, value_range
from ictal.scoring.results import format_metric

HOSTILE = "<b>a</b> | *b* _c_ [d](e) `f` sz_foc\n# g &amp;"


def test_users_text_stays_text_in_a_table():
    html = MarkdownIt("commonmark").enable("table").render(table(["x"], [[HOSTILE]]))
    assert "<td>&lt;b&gt;a&lt;/b&gt; | *b* _c_ [d](e) `f` sz_foc # g &amp;amp;</td>" in html


def test_a_metric_is_written_by_its_size_and_type():
    assert format_metric(None) == "n/a"
    assert format_metric(3) == "3"
    assert format_metric(0.5, [0.25, 0.75]) == "0.500 (0.250 to 0.750)"
    assert format_metric(12.34, sign="+") == "+12.3"


def test_a_range_whose_ends_read_the_same_is_one_value():
    assert value_range([7, 3, 5]) == "3 to 7"
    assert value_range([0.5001, 0.5002], format_metric) == "0.500"
