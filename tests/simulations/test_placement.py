from glucofed_simulations.engine.dispatch import placed

SIZES = {"a": 9, "b": 7, "c": 4, "d": 1}


def test_new_sites_are_dealt_evenly_in_number_and_in_size():
    assert placed([*SIZES], [1, 2], {}, SIZES.get) == {1: ["a", "d"], 2: ["b", "c"]}


def test_a_site_stays_where_it_is_cached():
    assert placed([*SIZES], [1, 2], {"a": 2, "b": 2, "c": 1}, SIZES.get) == {1: ["c", "d"], 2: ["a", "b"]}


def test_a_new_worker_takes_over_the_sites_of_a_lost_one_and_those_beyond_an_even_share():
    assert placed([*SIZES], [1, 3], {"a": 1, "b": 1, "c": 1, "d": 2}, SIZES.get) == {1: ["a", "b"], 3: ["c", "d"]}
