import pytest


def tracks(column, first, second):
    return f"t,x,{column}\n" + "".join(f"{t},{t * t}.5,{label}\n" for label in (first, second) for t in range(3))


@pytest.mark.parametrize("column", ["particle", "who"])
@pytest.mark.parametrize(
    "labels", [("cell a", "Cell A"), ("Zo\u00eb", "Zoe\u0308"), ("\u00b51", "\u03bc1"), ("fish 1", "fish\u00a0 1")]
)
def test_labels_that_differ_only_in_typing_are_kept_apart_with_a_note(read, column, labels):
    with pytest.warns(UserWarning, match="spell them alike"):
        series = read(tracks(column, *labels))
    assert len(series.runs) == 2 and f"labels of {column!r} differ only" in str(series)
    assert all(ascii(label) in str(series) for label in labels)


@pytest.mark.filterwarnings("error")
def test_distinct_labels_get_no_note(read):
    series = read(tracks("particle", "Zoe", "Zo\u00eb"))
    assert len(series.runs) == 2 and "differ" not in str(series)
