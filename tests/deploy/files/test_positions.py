import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deploy.errors import InputError
from deploy.files.positions import read_positions

EXPECTED = [[12.5, -40], [1250.75, 300], [0.5, 980]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "aps.csv").write_bytes(text.encode(encoding))
        return read_positions(tmp_path / "aps.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n12.5,-40\n1250.75,300\n.5,9.8e2",
        "12.5, -40\n1250.75, 300\n0.5, 980\n",
        "12,5;-40\n1250,75;300\n0,5;980\n",
        "Site A, 2024\n\nID;X (m);Y [m];Z\n1;12,5;\u221240;9\n;;;\n2;1.250,75;300;9\n3;0,5;980;9\n",
        "Survey 2024\n12.5\t-40\n1250.75\t300\n0.5\t980\n",
        "Site survey 2024\n  12.5   -40\n1250.75   300\n   0.5   980\n",
        "sep=;\nposY;posX\n-40;12.5\n300;1250.75\n980;0.5\n",
        'ap_x,ap_y,note\n12.5,-40,"roof, north"\n"1,250.75",300\n#7,7\n0.5,980,\n',
        '"x","y"\n"12,5","-40"\n"1 250,75","300"\n"0,5","980"\n',
        "# x, y\n,Easting,Northing\n0,12.5,-40\n1,1250.75,300\n2,0.5,980\n",
        "x (km) y (km)\n0.0125 -0.04\n1.25075 0.3\n0.0005 0.98\n",
        "id;y;x\n;[m];Kilometres\n1;-40;0,0125\n2;300;1,25075\n3;980;0,0005\n",
        "# x y\n(km) (cm)\n0.0125 -4000\n1.25075 30000\n0.0005 98000\n",
        "x,y\n# surveyed in May\n12.5,-40\n1250.75,300\n.5,980",
        "roof,12.5,-40,9\nmast 2,1250.75,300,9\nhall,0.5,980,9\n",
        "1,12.5,-40\n2,1250.75,300\n3,0.5,980\n",
        "12.5,-40,9\n1250.75,300,9\n0.5,980,7\n",
    ],
)
def test_tables_as_people_save_them(read, text):
    positions = read(text)
    np.testing.assert_allclose(positions, EXPECTED, rtol=1e-15)
    assert positions.dtype == np.float64 and positions.flags.c_contiguous


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding(read, encoding):
    assert read("x;y;Höhe\r\n1,5;2\u00a0000;3\r\n", encoding).tolist() == [[1.5, 2000]]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_numpy_savetxt(tmp_path, delimiter):
    np.savetxt(tmp_path / "a.txt", EXPECTED, delimiter=delimiter, header=delimiter.join("yx"))
    assert read_positions(tmp_path / "a.txt")[:, ::-1].tolist() == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no positions"),
        ("x,y\n", "holds no positions"),
        ("12\n13\n", "line 1: a position needs two numbers"),
        ("x,y\n1,2\n3\n", "line 3: '3' fills 1"),
        ("x,y\n1,2\n,4\n", "line 3: a cell is empty"),
        ("x;y\n1,5;2,5\n3,5;\n", "line 3: '3,5' fills 1"),
        ("x,y\n1,2\n#N/A,4\n", "line 3: '#N/A' is not a finite"),
        ("x,y\n1e999,2\n", "line 2: '1e999' is not a finite"),
        ("1O,20\n30,40\n", "line 1: '1O' is not a finite"),
        ("x,y\n12,5,40,5\n", "line 2: .*decimal commas"),
        ("12,5,40,5\n", "unclear which are x and y.*decimal commas"),
        ("1,5 200,5\n1,5 300,5\n", "unclear which are x and y"),
        ("100,200,10\n300,50,10\n", "unclear which are x and y.*id,x,y or x,y,z"),
        ("x;y\n950;1.200\n", "line 2: the '.' in '1.200' may mark decimals or thousands"),
        ("x;y\n1.5;2\n3,5;4\n", "line 3: '3,5' and '1.5' on line 2"),
        ("Lat,Lon\n48.8,2.3\n", "line 1: latitude and longitude"),
        ("x (miles),y (miles)\n1,2\n", "line 1: .*known unit"),
        ("x (miles) y (miles)\n1 2\n", "line 1: the header must name x once"),
        ("x,y\ndeg,deg\n1,2\n", "line 2: 'deg' is neither a number nor a known unit"),
        ("x (m),y (m)\nkm,km\n1,2\n", "line 2: 'km' is not the unit of the heading"),
        ("x,y\nm,m\n", "holds no positions"),
        ("ap_x,ap_y,ue_x,ue_y\n1,2,3,4\n", "line 1: the header must name x once"),
        ("1,2\nx,y\n3,4\n", "line 1: there are numbers above the header"),
        ("id,x,y\na,1,2\nTotal,1,2\n", "line 3: 'Total' is a summary"),
        pytest.param("1,2\n" * 10_001, "above the limit of 10,000", id="too many"),
    ],
)
def test_doubtful_tables_are_refused(read, text, message):
    with pytest.raises(InputError, match=rf"aps\.csv.*{message}"):
        read(text)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    centimetres=st.lists(st.tuples(*[st.integers(-(10**7), 10**7)] * 2), min_size=1, max_size=5),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    above=st.sampled_from([[], [["x", "y"]], [["Positions"], [], ["X", "Y"]]]),
)
def test_what_a_csv_writer_wrote_is_read(tmp_path_factory, centimetres, delimiter, mark, above):
    positions = np.array(centimetres) / 100
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", newline="") as file:
        rows = [[f"{value:.2f}".replace(".", mark) for value in row] for row in positions]
        csv.writer(file, delimiter=delimiter).writerows(above + rows)
    np.testing.assert_array_equal(read_positions(path), positions)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.sampled_from([*'xy12,;. \t\n\n"#-e', "(m)", "000", "x,y\n", "x y\n"])))
def test_any_text_gives_positions_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        positions = read_positions(path)
    except InputError:
        return
    assert positions.shape[1] == 2 and np.isfinite(positions).all()
