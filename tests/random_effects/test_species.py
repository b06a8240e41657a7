"""Traits and trees, as people hold them."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from torch_mixed_mssl.random_effects import read_phylogeny, read_traits
from torch_mixed_mssl.tables import OutcomeSchema

NAMES = ["Parus major", "Parus_ater", "O'Hara's finch", "Pica pica"]
TREE = (
    "(((Parus_major:1,'Parus ater':1,extra:1)95:2,'O''Hara''s finch':3)[a note]:1,Pica_pica:4):9;"
)
SHARED = np.array([[4, 3, 1, 0], [3, 4, 1, 0], [1, 1, 4, 0], [0, 0, 0, 4]])
OUTCOMES = OutcomeSchema(NAMES, True, False, [None] * 4)


def test_a_tree_in_every_form(tmp_path):
    (path := tmp_path / "tree (1).nwk").write_text("\ufeff" + TREE + "\r\n", encoding="utf-8")
    frame = pd.DataFrame(SHARED, NAMES, NAMES).iloc[::-1, [1, 0, 3, 2]]
    outgroup = f"({TREE[:-1]},far:13);"
    for source in (
        TREE,
        TREE[:-1],
        outgroup,
        TREE.replace("_", " "),
        path,
        str(path),
        f"#NEXUS begin trees; tree t = {TREE} end;",
        frame,
    ):
        np.testing.assert_allclose(read_phylogeny(source, OUTCOMES), SHARED / 4, atol=1e-12)


def test_missing_branch_lengths():
    abc = OutcomeSchema(list("abc"), True, False, [None] * 3)
    expected = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(read_phylogeny("((a,b),c);", abc), expected)
    with pytest.warns(UserWarning, match="no length, and take the mean, 2"):
        np.testing.assert_allclose(read_phylogeny("((a:2,b:2),c:2);", abc), expected)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (TREE.replace("major", "maior"), r"lacks.*'Parus major'.*nearest match.*'Parus_maior'"),
        (TREE.replace("extra", "Pica_pica"), "Pica.pica"),
        (TREE.replace(":3", ":-3"), "length -3"),
        (TREE[1:], "cannot be read"),
        pytest.param("(" * 5000 + "a" + ")" * 5000, "nested too deeply", id="deep"),
        (TREE + TREE, "one tree, but has 2"),
        (pd.DataFrame(4 - SHARED, NAMES, NAMES), "not distances"),
        ("no such file.nwk", "neither Newick text nor a file"),
        (SHARED, "needs names as its index"),
        (SHARED.tolist(), "got list"),
    ],
)
def test_a_bad_tree(source, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        read_phylogeny(source, OUTCOMES)


def test_traits_with_gaps_extra_rows_and_another_order():
    frame = pd.DataFrame(
        {
            "mass": [9e9, 5, np.nan, 3, 1],
            "diet": ["x", "c", "b", "a", "a"],
            "wings": [0, 2, 2, 2, 2],
        },
        ["extra", *(name.replace(" ", "_") for name in NAMES[::-1])],
    )
    with (
        pytest.warns(UserWarning, match="'wings'.*do not vary"),
        pytest.warns(UserWarning, match="'mass'.*gaps"),
    ):
        traits = read_traits(frame, OUTCOMES)
    assert traits.names == ["mass", "diet[b]", "diet[c]"]
    effects = np.array([1.0, 2, 4, 8])
    means, (mass, b, c) = traits.matrix @ effects, traits.contrasts @ effects
    np.testing.assert_allclose(means - means[0], [0, 2 * mass, 2 * mass + b, 4 * mass + c])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"m": range(4)}, [*NAMES[:3], "pica picca"]), "'Pica pica' is 'pica picca'"),
        (pd.DataFrame({"m": range(5)}, [*NAMES, NAMES[0]]), "'Parus major' more than once"),
        (pd.DataFrame({"sp": NAMES[:3], "m": 1}), "column 'sp' of traits lacks.*'Pica pica'"),
        (pd.DataFrame({"sp": NAMES}), "no column besides"),
        (pd.DataFrame({"m": [1, 2, 3, np.inf]}, NAMES), "infinite for.*Pica pica"),
        (pd.DataFrame({"m": [1, 2, 3, "4,5"]}, NAMES), "trait 'm' holds '4,5'"),
        (pd.DataFrame({"m": list("abcd")}, NAMES), "a label for every outcome"),
        (np.ones((4, 1)), "pandas frame"),
    ],
)
def test_bad_traits(frame, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_traits(frame, OUTCOMES)


def test_names_may_be_a_column_or_absent_on_both_sides():
    frame = pd.DataFrame({"m": [1, 5, 2, 3], "diet": list("aabb")}, NAMES)
    expected, unnamed = read_traits(frame, OUTCOMES), dataclasses.replace(OUTCOMES, named=False)
    listed = frame.rename(lambda name: name.replace(" ", "_")).reset_index()[::-1]
    for found in (read_traits(listed, OUTCOMES), read_traits(frame.set_axis(range(4)), unnamed)):
        assert found.names == expected.names
        np.testing.assert_array_equal(found.matrix, expected.matrix)
    np.testing.assert_allclose(read_phylogeny(SHARED, unnamed), SHARED / 4)
