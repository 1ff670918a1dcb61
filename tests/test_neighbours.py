"""Graphs from files and objects, against small graphs written out by hand and against libpysal."""

import gzip
import json
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapefile
from scipy import sparse
from synthetic import box, geojson, squares

from jaxsae import InputError, JaxsaeWarning, read_neighbours, write_table
from jaxsae._files.neighbours import match_neighbours

# 01 - 02 - 03, and the island 04.
CODES = ["01", "02", "03", "04"]
PATH = {("01", "02"), ("02", "01"), ("02", "03"), ("03", "02")}
MATRIX = pd.DataFrame([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], CODES, CODES)
EDGES = pd.DataFrame([*sorted(PATH), ("04", None)], columns=["from", "to"])
SHAPES = geojson({it: [[box(x, 0)]] for it, x in zip(CODES, [0, 1, 2, 5], strict=True)})
ROWS = '"01",0,1,0,0\n"02",1,0,1,0\n"03",0,1,0,0\n"04",0,0,0,0\n'
GAL = "01 1\n02\n02 2\n01 03\n04 0\n\n03 1\n02\n"
FILES = {
    "edges.csv": EDGES.to_csv(index=False),
    "indexed.csv": EDGES.to_csv(na_rep="NA"),
    "titled.csv": "Synthetic\n\n" + EDGES.to_csv(index=False, sep=";") + "\nSource: none\n",
    "headless.csv": EDGES.to_csv(index=False, header=False),
    "spaces.txt": "01 02\n02 01\n02 03\n03 02\n04 04\n",
    "weights.csv": "a,b,Weight\n01,02,1\n02,01,1\n02,03,1\n03,02,1\n03,04,0\n01,02,1\n",
    "matrix.csv": MATRIX.iloc[:, ::-1].to_csv(),
    "named.tsv": MATRIX.to_csv(sep="\t", index_label="code"),
    "r.csv": '"","X01","X02","X03","X04"\n' + ROWS,
    "nb2mat.csv": '"","V1","V2","V3","V4"\n' + ROWS,
    "write_table.txt": ('"01","02","03","04"\n' + ROWS).replace(",", " "),
    "old.gal": f"4\n{GAL}",
    "new.GAL": f"0 4 layer code\n{GAL}".replace("\n\n", "\n").replace("\n", "\r\n"),
    "gal.txt": f"0 4 layer code\n{GAL}",
    "near.gwt": "0 4 layer code\n01 02 1\n02 01 1\n02 03 1\n03 02 1\n04 04 0\n",
    "shapes.geojson": json.dumps(SHAPES),
}


def pairs(edges):
    return set(zip(edges.iloc[:, 0], edges.iloc[:, 1], strict=True))


def read(folder, name, text, key=None):
    (folder / name).write_bytes(text.encode())
    return read_neighbours(folder / name, key)


def assert_is_the_path(edges):
    assert list(edges) == ["area", "neighbour"]
    assert (pairs(edges), len(edges), edges.attrs["islands"]) == (PATH, 4, ["04"])


def dense(graph, areas=CODES):
    links = match_neighbours(graph, pd.Index(areas), "code")
    assert links.rows.dtype == links.columns.dtype == np.int64
    assert (np.diff(links.rows * len(areas) + links.columns) > 0).all()
    matrix = np.zeros((len(areas), len(areas)))
    matrix[links.rows, links.columns] = links.weights
    return matrix.tolist(), " ".join(links.notes)


@pytest.fixture(scope="module")
def pysal():
    with warnings.catch_warnings(action="ignore"):
        import libpysal

    return libpysal


@pytest.mark.smoke
@pytest.mark.parametrize("name", FILES)
def test_each_text_format(tmp_path, name):
    assert_is_the_path(read(tmp_path, name, FILES[name]))
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(FILES[name].encode()))
    assert_is_the_path(read_neighbours(tmp_path / f"{name}.gz"))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
@pytest.mark.parametrize("table", [EDGES, MATRIX.reset_index()], ids=["edges", "matrix"])
def test_other_table_formats(tmp_path, table, suffix):
    write_table(table, tmp_path / f"graph.{suffix}")
    assert_is_the_path(read_neighbours(tmp_path / f"graph.{suffix}"))


@pytest.mark.smoke
def test_a_shapefile_zipped_or_not(tmp_path):
    with shapefile.Writer(str(tmp_path / "a"), encoding="cp1250") as writer:
        writer.field("CODE", "C")
        writer.field("NAME", "C")
        for code, name, x in zip(CODES, ["Łódź", "b", "c", "d"], [0, 1, 2, 5], strict=True):
            writer.record(code, name)
            writer.poly([box(x, 0)[::-1]])
    (tmp_path / "a.cpg").write_text("1250")
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"folder/{part.name}")
    for name in ("a.shp", "b.zip"):
        assert_is_the_path(read_neighbours(tmp_path / name, "code"))
    assert ("Łódź", "b") in pairs(read_neighbours(tmp_path / "a.shp", "NAME"))
    assert dense(tmp_path / "a.shp")[0] == MATRIX.to_numpy().tolist()
    with pytest.raises(InputError, match=r"Cannot tell which.*'CODE' \('01'\), 'NAME'"):
        read_neighbours(tmp_path / "a.shp")
    (tmp_path / "a.shp").write_bytes((tmp_path / "a.shp").read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        read_neighbours(tmp_path / "a.shp", "CODE")
    (tmp_path / "a.dbf").unlink()
    with pytest.raises(InputError, match=r"needs its \.dbf"):
        read_neighbours(tmp_path / "a.shp", "CODE")


def test_both_census_files(tmp_path):
    old = '"A"\t01001\t"A"\t01001\n\t\t"B"\t01003\n\t01003\t"A"\t01001\n"C"\t15001\t"C"\t15001'
    new = "County Name|County GEOID|Neighbor Name|Neighbor GEOID|Length\n"
    new += "A|01001|B|01003|9\nB|01003|A|01001|9\nC|15001|||\n"
    for text in (old, new):
        edges = read(tmp_path, "census.txt", text)
        assert edges.to_numpy().tolist() == [["01001", "01003"], ["01003", "01001"]]
        assert edges.attrs["islands"] == ["15001"]
    with pytest.raises(InputError, match=r"Line 4 .* cut short"):
        read(tmp_path, "census.txt", old[:-2])


def test_codes_and_weights_survive(tmp_path):
    edges = read(tmp_path, "a.csv", "to;code;weight\nNA;1E5;0,5\n1E5;NA;2\n", key="Code")
    assert edges.to_numpy().tolist() == [["1E5", "NA", 0.5], ["NA", "1E5", 2]]
    assert pairs(read(tmp_path, "a.csv", "a,b\nb,c\n")) == {("a", "b"), ("b", "c")}
    assert len(read(tmp_path, "a.csv", "0,1,1\n1,0,1\n")) == 2


def test_a_distance_is_no_weight(tmp_path):
    edges = read(tmp_path, "a.gwt", "0 2 layer code\n01 02 0\n02 01 7.5\n", key="code")
    assert list(edges["distance"]) == [0, 7.5]
    matrix, notes = dense(edges, CODES[:2])
    assert matrix == [[0, 1], [1, 0]]
    assert "'distance' is not used" in notes
    with pytest.warns(JaxsaeWarning, match="1 of its 3 areas"):
        read(tmp_path, "a.gwt", "0 3 layer code\n01 02 1\n")


def test_numbers_are_labels_until_they_are_relabelled(tmp_path):
    text = "4\n2 1\n1\n0 1 1 1\n2 0 2 3 0"
    edges = read(tmp_path, "a.graph", text)
    assert dense(edges, [3, 2, 1, 0])[0] == MATRIX.to_numpy()[::-1, ::-1].tolist()
    for areas in (list("abcd"), [1, 2, 3, 4]):
        with pytest.raises(InputError, match=r"never by position.*key=codes"):
            dense(edges, areas)
    assert_is_the_path(read(tmp_path, "a.graph", text, key=CODES))
    with pytest.raises(InputError, match="4 areas, so key= needs as many"):
        read(tmp_path, "a.graph", text, key=CODES[:3])
    with pytest.warns(JaxsaeWarning, match="no column 'fips'"):
        read(tmp_path, "a.graph", text, key="fips")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.gal", "", "must start with the number"),
        ("a.gal", "3\n1 1\n2\n2 1\n1\n", "announces 3 areas but has 2"),
        ("a.gal", "2\n1 1\n2\n2 1\n", "1 neighbour of area '2' but lists 0"),
        ("a.gal", "2\n1 1\n2\n2 1\n7\n", "'7' among the neighbours"),
        ("a.gwt", "0 2 a b\n1 2 1\n2 1", "Line 3"),
        ("a.adj", "2\n1 1 2\n2 1", "cut short"),
        ("a.csv", "", "empty"),
        ("a.csv", "a,b\n", "no pair"),
        ("a.csv", "from,to\n01,02\n02", "Line 3"),
        ("a.csv", "from,to\n01,02\n,03", "no area in 1 row"),
        ("a.csv", "a,b,weight\n1,2,1\n2,1,", r"missing.*area='2', neighbour='1'"),
        ("a.csv", "a,b,weight\n1,2,-1", "negative"),
        ("a.csv", "a,b,weight\n1,2,1\n1,2,0", "one weight"),
        ("a.csv", MATRIX.to_csv(index=False, header=False), "without labels"),
        ("a.csv", MATRIX.iloc[:3].to_csv(), "3 rows and 4 columns, which differ in '04'"),
        ("a.csv", MATRIX.set_axis(list("wxyz")).to_csv(), "Label them alike"),
        ("a.json", json.dumps(SHAPES)[:-30], "cut short"),
        ("a.json", '{"type": "Topology"}', "TopoJSON"),
        ("a.json", json.dumps(geojson({"a": [[[[0, 0], [1]]]]})), "Feature 1 .* damaged"),
        ("a.json", json.dumps(geojson({"a": []})), "no polygons"),
        ("a.shp", "text", "not a shapefile"),
    ],
    ids=lambda it: it[:12],
)
def test_bad_files_name_the_cause(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, name, text)


@pytest.mark.smoke
def test_awkward_boundaries(tmp_path):
    shapes = {
        "ring": [[box(0, 0, 5, 5), box(1, 1, 3, 3)]],
        "lake": [[box(2, 2)]],
        "corner": [[box(5, 5)[:-1]], [box(20, 0)]],
        "bow": [[[[21, 0], [22, 1], [22, 0], [21, 1], [21, 0]]]],
        "sliver": [[[[5 + 1e-9, 2], [7, 2]]]],
        "across": [[[[179, 0], [-179, 0], [-179, 1], [179, 1], [179, 0]]]],
        "beyond": [[box(-179, 0)]],
    }
    edges = read(tmp_path, "a.json", json.dumps(geojson(shapes)))
    expected = {("corner", "ring"), ("bow", "corner"), ("ring", "sliver"), ("across", "beyond")}
    assert {it for it in pairs(edges) if it[0] < it[1]} == expected
    assert edges.attrs["islands"] == ["lake"]


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(InputError, match=r"shapely.*jaxsae\[geo\]"):
        read(tmp_path, "a.json", FILES["shapes.geojson"])


def test_every_kind_of_object(pysal):
    import geopandas

    lists = {"01": ["02"], "02": ["01", "03"], "03": ["02"], "04": []}
    frame = geopandas.GeoDataFrame.from_features(SHAPES)
    weights = pysal.weights.W(lists, silence_warnings=True)
    tables = [EDGES, MATRIX, MATRIX.reset_index(), MATRIX.reset_index(drop=True), MATRIX > 0]
    tables += [pl.DataFrame({"a": ["01", "03", "04"], "b": ["02", "02", None]})]
    frames = [frame, frame.set_index("code").rename_axis(None), SHAPES]
    order = [2, 0, 3, 1]
    for graph in [*tables, *frames, lists, weights, pysal.graph.Graph.from_W(weights)]:
        matrix, notes = dense(graph, [CODES[it] for it in order])
        assert matrix == MATRIX.iloc[order, order].to_numpy().tolist()
        assert notes == "Islands keep an independent effect: 1 area ('04')."
    matrix = MATRIX.to_numpy()
    for graph in (matrix, sparse.csr_array(matrix), pd.DataFrame(matrix), frame[["geometry"]]):
        with pytest.raises(InputError, match="never matched by position"):
            dense(graph, [0, 1, 2, 3])


def test_one_direction_is_mirrored_and_two_are_kept():
    rows = [[7, "8", 2], [8.0, 7, 3], ["9", 8, 4], [7, 9, 0], [7, 7, -1], [7, 8, 2]]
    matrix, notes = dense(pd.DataFrame(rows, columns=["a", "b", "weight"]), [7, 8, 9])
    assert (matrix, notes) == ([[0, 2, 0], [3, 0, 4], [0, 4, 0]], "")


def test_codes_that_differ_are_named():
    edges = pd.DataFrame({"a": ["01001", "NEW york ", "x"], "b": [1003, 1001, "far"]})
    matrix, notes = dense(edges, ["01001", "01003", "New York", "x", "y"])
    assert np.argwhere(matrix).tolist() == [[0, 1], [0, 2], [1, 0], [2, 0]]
    assert "'01003' as '1003'" in notes
    assert "edges to 1 area ('far')" in notes
    assert "does not mention 1 area ('y')" in notes
    assert "none of the neighbours of 1 area ('x')" in notes
    for areas, cause in [
        (["01003", "001003", "01001"], "Cannot tell how '1003'"),
        (["p", "q", "x"], "Only 1 of .* the table has 'p', 'q', and the graph has '01001'"),
        (["x", "01003"], "No two"),
        ([1, "1"], "both as a number and as text"),
    ]:
        with pytest.raises(InputError, match=cause):
            dense(edges, areas)


def test_a_lattice_has_its_known_count():
    links = match_neighbours(squares(range(100, 130)), pd.Index(range(100, 130)), "code")
    assert len(links.rows) == 2 * (5 * 5 + 4 * 6 + 2 * 4 * 5)


@pytest.mark.parametrize("name", ["NY_nb.gal", "ncCC89.gal", "us48_q.GAL", "baltk4.GWT"])
def test_published_files_as_libpysal_reads_them(shared, pysal, name, tmp_path):
    path = shared / "data" / "neighbours" / name
    (tmp_path / name.lower()).write_bytes(path.read_bytes())
    with warnings.catch_warnings(action="ignore"):
        file = pysal.io.open(str(tmp_path / name.lower()))
        lists = file.read().neighbors
        file.close()
    edges = read_neighbours(path)
    assert pairs(edges) == {(str(a), str(b)) for a, listed in lists.items() for b in listed}
    assert edges.attrs["islands"] == [a for a, listed in lists.items() if not listed]


def test_published_boundaries_and_lists_agree(shared):
    def found(name, key=None):
        return pairs(read_neighbours(shared / "data" / name, key))

    counties, listed = found("us_counties.geojson"), found("us_county_adjacency.csv")
    # The Census Bureau also links counties across water.
    assert len(counties & listed) > max(0.998 * len(counties), 0.98 * len(listed))
    assert len(listed & found("neighbours/county_adjacency.txt")) > 0.997 * len(listed)
    states = found("us_states.geojson", "name")
    assert states < found("us_state_adjacency.csv")
    assert len(states) == 2 * 109
    carolina = found("neighbours/nc.shp", "FIPS")
    assert len(carolina) == 490
    assert len(carolina & found("nc_sids_adjacency.csv")) > 480
    assert len(found("neighbours/map.adj")) == 462
    assert len(found("scotland_lip_adjacency.csv")) == 234
