import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.tables.class_order import order_of_columns

CLASSES = ["A", "B", "D"]
MATRIX = pd.DataFrame([[0.92, 0.07, 0.01], [0.10, 0.84, 0.06], [0, 0, 1]], CLASSES, CLASSES)
PLAIN = "Rating,A,B,D\nA,0.92,0.07,0.01\nB,0.10,0.84,0.06\n"


@pytest.fixture
def read(tmp_path):
    def fit(table, **options):
        if isinstance(table, str):
            (tmp_path / "matrix.csv").write_text(table, encoding="utf-8")
            table = tmp_path / "matrix.csv"
        return jc.MigrationModel(**options).fit(table)

    return fit


def codes(fit):
    return [warning.code for warning in fit.warnings]


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN + "D,0,0,1\n",
        PLAIN + "Default,,,\n",
        ",D,B,A\nB,6,84,10\nD,100,0,0\nA,1,7,92\n",
        "from_rating;A;B;D\nb;10,0%;84,0%;6,0%\na;92,0%;7,0%;1,0%\nD;-;-;100,0%\n",
        "Averages,,,,\n,From/to,A,B,D\n,One-year,,,\n,A,92,7,1\n,,(1.5),(0.9),(0.2)\n,B,10,84,6\n,,(2),(3),(1)\n",
        ",At the end (%),,\nInitial,A,B,D\nA,92.00,7.00,1.00\nB,10.00,84.00,6.00\nSource: us\n",
        "From,to A (%),to B (%),to D (%),Total\nA,92,7,1,100\nB,10,84,6,100\n",
        '""\t"A"\t"B"\t"D"\n"A"\t0.92\t0.07\t0.01\n"B"\t0.1\t0.84\t0.06\n',
        "Agency,Rating,Issuers,A,B,D\nOurs,A,310,92,7,1\nOurs,B,45,10,84,6\n",
        "Rating,A,B,D,NR\nA,82.8,6.3,0.9,10\nB,8,67.2,4.8,20\nNR,0,0,0,100\n",
        "Rating,A,B,WR,D\nA,0.46,0.035,0.5,0.005\nB,0.10,0.84,,0.06\n",
        "Rating,A,B,D,Total\nA,184,14,2,200\nB,5,42,3,50\nTotal,189,56,5,250\n",
        "Rating,A,B,D,N.R.\nA,920,70,10,33\nB,50,420,30,7\n",
        "Rating,A,B,D\nA,2300.46,175.035,25.005\nB,50.5,424.2,30.3\n",
    ],
)
def test_a_matrix_is_read_however_it_is_printed(read, text):
    fit = read(text)
    assert (fit.classes, fit.absorbing, fit.flags) == (tuple(CLASSES), "D", {})
    assert_allclose(fit.matrix, MATRIX, atol=1e-12)
    assert fit.pds.to_dict() == pytest.approx({"A": 0.01, "B": 0.06})
    assert ("withdrawn_spread" in codes(fit)) == any(label in text for label in ("NR", "WR", "N.R."))


def test_frames_arrays_and_workbooks_are_read(read, tmp_path):
    MATRIX.to_excel(tmp_path / "matrix.xlsx")
    MATRIX[:2].to_parquet(tmp_path / "matrix.parquet")
    frames = (MATRIX, MATRIX.iloc[1::-1, ::-1], read(MATRIX).matrix, 100 * MATRIX.to_numpy()[:2])
    for table in (*frames, MATRIX.to_numpy().tolist(), tmp_path / "matrix.xlsx", tmp_path / "matrix.parquet"):
        assert_allclose(read(table).matrix, MATRIX)
    assert read(MATRIX.to_numpy(), classes=CLASSES).absorbing == "D"


@pytest.mark.parametrize("seed", range(5))
def test_labels_place_the_cells_of_a_rounded_and_shuffled_matrix(read, seed):
    random = np.random.default_rng(seed)
    names = [["Aaa", "Aa", "A", "Baa", "Ba", "B", "Caa-C", "Default"], list(map(str, range(5, 13)))][seed % 2]
    truth = pd.DataFrame(0.8 * np.eye(8) + 0.2 * random.dirichlet(np.ones(8), 8), names, names)[:7]
    fit = read((100 * truth.iloc[random.permutation(7), random.permutation(8)]).round(1).to_csv())
    assert list(fit.classes) == names and fit.absorbing == names[-1]
    assert_allclose(fit.matrix[:7], truth, atol=0.003)
    assert_allclose(fit.matrix.sum(axis=1), 1)


def test_counts_give_the_intervals_of_the_long_table_and_chances_give_none(read):
    wide = pd.DataFrame([[184, 14, 2], [5, 42, 3]], pd.Index(CLASSES[:2], name="from_rating"), CLASSES)
    long = wide.rename_axis(columns="to_rating").stack().rename("count").reset_index()
    assert read(wide).to_dict() == read(long, absorbing="D").to_dict()
    given = json.loads(json.dumps(read(PLAIN).to_dict()))
    assert (given["kind"], given["classes"], given["matrix"][2]) == ("matrix", CLASSES, [0, 0, 1])
    assert "lower" not in given and given["counts"] is None


def test_merged_rows_count_by_their_sizes_or_say_that_they_cannot(read, tmp_path):
    sized = "Rating,N,A+,A-,B,D\nA+,300,80,16,4,0\nA-,100,10,70,16,4\nB,9,0,10,84,6\n"
    assert_allclose(read(sized, fold=True).matrix, MATRIX)
    equal = jc.MigrationModel(fold=True).fit(tmp_path / "matrix.csv", drop=["N"])
    assert_allclose(equal.matrix.loc["A"], [0.88, 0.10, 0.02])
    assert codes(equal) == ["rows_merged_equally"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PLAIN.replace("0.84", "0.48"), {}, "row 2 .*'B' has a row that sums to 0.64, and not to 1"),
        ("Rating,A,B\nA,92.1,6.9\nB,10.2,83.8\n", {}, "sums to 99, and not to 100.*such as D"),
        ("Rating,A,B\nA,0.9,0.3\nB,0.1,0.7\n", {}, "columns sum to 1.*Transpose"),
        (PLAIN.replace("0.07", "-0.07"), {}, "row 1 .*column 'B': '-0.07' is negative"),
        (PLAIN.replace("\nB,", "\nBX,"), {}, "'BX' has no column"),
        (PLAIN + "Two-year,,,\nA,0.85,0.12,0.03\n", {}, "row 4 .*'A' is repeated.*last_row"),
        ("Rating,A,BB,B,D\nA,90,5,4,1\nB,0,10,84,6\n", {}, "column 'BB', but no row for it"),
        ("Rating,A,B,b,D\nA,90,5,4,1\nB,0,10,84,6\n", {}, "two columns for the class"),
        (PLAIN, {"method": "bayes"}, "holds a matrix, for which method must be"),
        (PLAIN, {"classes": ["A", "D"]}, "classes lists A, D"),
        (PLAIN, {"zeros": [("A", "D")]}, "has moves from 'A' to 'D', which zeros forbids"),
    ],
)
def test_a_faulty_matrix_is_named(read, text, options, message):
    with pytest.raises(jc.InputError, match=message):
        read(text, **options)


def test_the_published_matrices_are_read_as_they_are(read, shared):
    book = read(shared / "data/as_published/bond_book_matrix.csv")
    assert book.classes[-2:] == ("CCC/C", "D") and book.pds["B"] == pytest.approx(0.04404, rel=1e-4)
    metrics = read(shared / "data/creditmetrics_matrix_pct.csv")
    assert_allclose(100 * metrics.pds, [0, 0, 0.06, 0.18, 1.06, 5.2, 19.79], rtol=2e-4)


@pytest.mark.parametrize("names", [["BBB+", "BBB", "BBB-"], ["<30", "30", ">30"], ["A+", "A", "A−"]])
def test_headings_that_differ_by_a_sign_are_distinct_classes(read, names):
    shares = jc.simulate_shares(20)
    usual = read(shares, method="icls").matrix.to_numpy()
    text = shares.set_axis(["period", *names], axis=1).to_csv(index=False)
    assert_allclose(read(text, method="icls").matrix, usual, atol=1e-8)
    assert_allclose(read(text, method="icls", classes=names[::-1]).matrix, usual[::-1, ::-1], atol=1e-8)
    with pytest.raises(jc.InputError, match="all stand for"):
        read(text.replace(names[2], f"{names[0]} "), method="icls")


@pytest.mark.parametrize("spelling", ["{:02}{}", "{}{}"])
def test_months_may_be_written_before_their_years_with_no_mark(read, spelling):
    histories = jc.simulate_histories(15, loans=20)
    year, month = 2019 + (histories["date"] - 1) // 12, (histories["date"] - 1) % 12 + 1
    dated, joined = (
        histories.assign(date=list(map(form.format, month, year))) for form in ("{1}-{0:02}", spelling)
    )
    usual = read(dated, period_length="month").to_dict()
    assert read(joined.to_csv(index=False), period_length="month").to_dict() == usual
    assert read(joined.astype({"date": int}), period_length="month").to_dict() == usual


def test_an_ordered_categorical_gives_the_classes_order(read):
    order = ["D", "C", "watch", "A"]
    histories = jc.simulate_histories(4, matrix=pd.DataFrame(np.full((4, 4), 0.25), order, order), loans=30)
    histories["rating"] = histories["rating"].cat.as_ordered()
    fit = read(histories)
    assert list(fit.classes) == order
    assert read(histories, ratings={"watch": "B", "C": "B"}).classes == ("D", "B", "A")
    long = fit.counts.stack().rename("count").rename_axis(["from_rating", "to_rating"]).reset_index()
    ordered = pd.CategoricalDtype(order, ordered=True)
    assert list(read(long.astype({"to_rating": ordered})).classes) == order
    assert (
        list(
            read(
                fit.matrix.iloc[::-1, ::-1].set_axis(pd.CategoricalIndex(order[::-1], dtype=ordered), axis=1)
            ).classes
        )
        == order
    )


@pytest.mark.parametrize(
    "order",
    [
        "AAA AA+ AA BBB- B CCC/C SD D",
        "Aaa Baa1 Baa3 Caa",
        "A B C D E",
        "class_1 class_2 class_10",
        "current late_30 late_60 late_120_plus severely_derogatory",
        "current <30 30-59 60-89 90+ written_off",
        "pass special_mention substandard doubtful loss",
    ],
)
def test_labels_give_the_order_whatever_that_of_the_columns(order):
    assert order_of_columns(sorted(order.split())) == order_of_columns(order.split()[::-1]) == order.split()


def test_other_labels_have_the_order_of_their_columns_unless_that_is_the_alphabets():
    assert order_of_columns(["good", "fair", "poor"]) == ["good", "fair", "poor"]
    assert order_of_columns(["fair", "good", "poor"]) is None
