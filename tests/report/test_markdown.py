from markdown_it import MarkdownIt

from ictal.report.markdown import figure, table

HOSTILE = "<b>a</b> | *b* _c_ [d](e) `f` sz_foc\n# g &amp;"


def test_users_text_stays_text_in_a_table():
    html = MarkdownIt("commonmark").enable("table").render(table(["x"], [[HOSTILE]]))
    assert "<td>&lt;b&gt;a&lt;/b&gt; | *b* _c_ [d](e) `f` sz_foc # g &amp;amp;</td>" in html


def test_figures():
    assert [figure(None), figure(3), figure(0.5, [0.25, 0.75]), figure(12.34, sign="+")] == [
        "n/a",
        "3",
        "0.500 (0.250 to 0.750)",
        "+12.3",
    ]
