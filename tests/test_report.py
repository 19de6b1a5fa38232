"""The summary of a result, as text and as HTML."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import designopt as do
from designopt.report import Report, Table, listing, location, number


def text_rows(result):
    """The printed table, as a dictionary for each row."""
    header, rule, *lines = str(result).split("\n\n")[1].splitlines()
    spans = [slice(*each.span()) for each in re.finditer("-+", rule)]
    return [{header[span].strip(): line[span].strip() for span in spans} for line in lines]


def parsed(html):
    return ElementTree.fromstring(html.replace("<br>", "<br/>"))


@pytest.fixture(scope="module")
def constrained():
    # min |x|^2 with x0 >= 1, x1 == 2 and x2 >= 3: the multipliers are 2 x.
    return do.minimize(
        do.finite_max(lambda x: x @ x, name="energy"),
        [5, 5, 5],
        bounds=[(None, 9), (None, None), (3, None)],
        constraints=[
            do.finite_max(lambda x: 1 - x[0], name="floor"),
            LinearConstraint([[0, 1, 0], [1, 1, 1]], [2, -np.inf], [2, 10]),
        ],
    )


def test_each_specification_has_its_row(constrained):
    rows = [tuple(row.values()) for row in text_rows(constrained)]
    assert str(constrained).startswith("Converged")
    assert rows[0] == ("energy", "minimise", "14", "", "yes", "1")
    assert rows[1][:2] + rows[1][4:] == ("floor", "<= 0", "yes", "2")
    assert rows[2:] == [
        ("constraints[1]", "== 2", "2", "index 0", "yes", "4"),
        ("constraints[1]", "<= 10", "6", "index 1", "no", ""),
        ("bounds", ">= 3", "3", "x[2]", "yes", "6"),
    ]


def test_the_notebook_shows_the_same_table(constrained):
    page = parsed(constrained._repr_html_())
    header, *rows = [[cell.text or "" for cell in row] for row in page.iter("tr")]
    assert [dict(zip(header, row, strict=True)) for row in rows] == text_rows(constrained)
    assert page.find("p/strong").text == constrained.message


def test_a_semi_infinite_function_says_where_it_binds_and_what_was_sampled():
    error = do.semi_infinite_max(
        lambda x, t: x[0] + x[1] * t - t**2, do.Interval(1, 2), absolute=True, name="error"
    )
    result = do.minimize(error, [0, 0])
    assert text_rows(result)[0]["worst at"] in ("y = 1", "y = 1.5", "y = 2")
    assert "Binding points of error: y = 1, 1.5, 2\n" in str(result)
    assert f"Searched {result.coverage}\n" in str(result)


def test_conflicts_are_marked():
    limits = {"floor": lambda x: 1 - x, "ceiling": lambda x: x + 1, "loose": lambda x: x - 50}
    constraints = [do.finite_max(each, name=name) for name, each in limits.items()]
    result = do.minimize(lambda x: x @ x, [3], constraints=constraints)
    assert [row["binds"] for row in text_rows(result)[1:]] == ["in conflict", "in conflict", "no"]
    assert "violation 1\n" in str(result)


def test_a_run_cut_short_shows_violations_and_calls_its_multipliers_estimates(constrained):
    constraints = [do.finite_max(lambda x: x @ x - 1), do.finite_max(lambda x: x[0] - 50)]
    result = do.minimize(np.sum, [3, 4], constraints=constraints, max_iterations=0)
    assert [row["binds"] for row in text_rows(result)] == ["yes", "violated", "no"]
    assert "only estimates" in str(result)
    assert "only estimates" not in str(constrained)


def test_without_multipliers_nothing_is_said_to_bind_or_not():
    result = do.minimize(lambda x: np.nan, [3], constraints=do.finite_max(lambda x: x - 50))
    assert list(text_rows(result)[1]) == ["specification", "limit", "achieved"]


def test_an_exception_at_the_start_still_gives_a_summary():
    with pytest.raises(ZeroDivisionError) as caught:
        do.minimize(lambda x: 1 / 0, [3])
    assert str(caught.value.result).startswith("Interrupted by ZeroDivisionError")
    assert parsed(caught.value.result._repr_html_()).find("table") is None


def test_a_long_list_keeps_the_rows_that_bind():
    members = [do.finite_max(lambda x, k=k: (x - k) ** 2, name=f"case {k}") for k in range(200)]
    result = do.minimize(do.maximum(*members), [3])
    rows = text_rows(result)
    assert [row["specification"] for row in rows if row["binds"] == "yes"] == ["case 0", "case 199"]
    assert f"Not shown: {200 - len(rows)} more" in str(result)
    assert len(str(result).splitlines()) < 40


def test_names_are_escaped_wherever_they_appear():
    name = '<b>gain</b> & "phase"'
    conflicting = do.semi_infinite_max(
        lambda x, t: 1 + (x[0] - t) ** 2, do.Interval(0, 1), name=name
    )
    page = parsed(do.minimize(np.sum, [3], constraints=conflicting)._repr_html_())
    assert page.find(".//b") is None
    assert name in page.find("p/strong").text
    assert name in [cell.text for cell in page.iter("td")]
    assert f"Searched {name}" in "".join(page.itertext())


def test_layout():
    table = Table(["name", "empty", "n"], [["two\nlines", "", "1"], ["b", "", "100"]], "<<>")
    report = Report("Done.", ["", table, Table(["none"], [], "<"), "one\ntwo"])
    assert report.text().splitlines() == [
        "Done.",
        "",
        "name         n",
        "---------  ---",
        "two lines    1",
        "b          100",
        "",
        "one",
        "two",
    ]


def test_cells():
    assert number(-0.0) == "0"
    assert listing(list("abcde"), 3) == "a, b, c and 2 more"
    assert location(np.array([0.123456, 2])) == "[0.1235, 2]"
    assert location("mode 3") == "mode 3"


def test_a_name_with_a_semicolon_stays_whole():
    def member(name):
        return do.semi_infinite_max(lambda x, t: (x[0] - t) ** 2, do.Interval(0, 1), name=name)

    text = str(do.minimize(do.maximum(member("gain; hot"), member("gain; cold")), [0]))
    assert "Searched gain; hot: " in text
    assert "Searched gain; cold: " in text


def test_each_piece_of_a_function_says_where_it_binds():
    errors = do.semi_infinite_max(
        lambda x, t: np.outer(x[0] + x[1] * t - t**2, [1, -1]), do.Interval(1, 2), name="error"
    )
    assert "Binding points of error[1]: y = 1, 2\n" in str(do.minimize(errors, [0, 0]))
