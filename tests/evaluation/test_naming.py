from diffura.evaluation.naming import named_curves


def names(*points):
    rows = [{"label": "mine", "users": users, "ebn0_db": ebn0_db} for users, ebn0_db in points]
    return [row["curve"] for row in named_curves(rows, "users", ["ebn0_db"])[1]]


def test_a_curve_whose_ebn0_rises_with_the_load_stays_one_curve():
    assert names((10, 1.0), (20, 2.0), (30, 3.0)) == ["mine"] * 3


def test_a_curve_is_split_by_an_ebn0_that_several_loads_share():
    assert names((10, 1.0), (20, 1.0), (30, 3.0)) == ["mine, 1 dB", "mine, 1 dB", "mine, 3 dB"]
    assert names((10, 1.0), (10, 2.0), (30, 3.0)) == ["mine, 1 dB", "mine, 2 dB", "mine, 3 dB"]


def test_a_revision_from_some_load_on_splits_no_curve_below_that_load():
    def curves(*points):
        rows = [{"label": "a", "users": users, "revision": text} for users, text in points]
        return len({row["curve"] for row in named_curves(rows, "users")[1]})

    assert curves((150, ""), (200, "R=x@175")) == 1
    assert curves((175, ""), (200, "R=x@175")) == curves((150, ""), (200, "R=1")) == 2


def test_rows_that_differ_only_in_the_content_of_a_file_are_two_curves():
    rows = [{"settings": "channel.path=h.npy", "link_key": key} for key in ("aaaa00", "bbbb00")]
    assert [row["curve"] for row in named_curves(rows, "users")[1]] == ["link aaaa", "link bbbb"]
