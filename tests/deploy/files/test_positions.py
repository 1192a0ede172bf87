import csv

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from cellfree import InputError, Scenario
from deploy.analysis.channels import given_positions
from deploy.files.positions import read_positions

EXPECTED = [[12.5, -40], [1250.75, 300], [0.5, 980]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "aps.csv").write_bytes(text.encode(encoding))
        return read_positions(tmp_path / "aps.csv", "ap_positions").values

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
    assert read_positions(tmp_path / "a.txt", "").values[:, ::-1].tolist() == EXPECTED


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
        ("Lat (rad),Lon (rad)\n0.8,0.1\n", "line 1: latitude and longitude need"),
        ("lat,lon\nrad,rad\n0.8,0.1\n", "line 2: 'rad' is neither a number nor deg"),
        ("lat,lon\n151.2,-33.9\n", "line 2: latitude 151.2 .* no place on Earth"),
        ("lat,lon,ue_lat\n1,2,3\n", "line 1: the header must name latitude once"),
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


@settings(max_examples=80)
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
    np.testing.assert_array_equal(read_positions(path, "").values, positions)


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*'xy12,;. \t\n\n"#-e', "(m)", "000", "x,y\n", "x y\n"])))
def test_any_text_gives_positions_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        positions = read_positions(path, "").values
    except InputError:
        return
    assert positions.shape[1] == 2 and np.isfinite(positions).all()


def projected(tmp_path, aps, ues):
    network = {}
    for name, text in (("ap_positions", aps), ("ue_positions", ues)):
        network[name] = tmp_path / f"{name}.csv"
        network[name].write_text(text, "utf-8")
    return given_positions(Scenario(network=network), None)


@pytest.mark.parametrize("west", [10, -70.005, 179.995])
@pytest.mark.parametrize(
    "header", ["lat,lon", "Latitude (°),Longitude (°)", "gpsLat,gpsLng", "lat,long\ndeg N,deg E"]
)
def test_degrees_become_metres_from_one_corner(tmp_path, header, west):
    east = (west + 0.01 + 180) % 360 - 180
    found = projected(tmp_path, f"{header}\n45.005,{west}", f"lon;lat\n{east:.4f};44.995")
    # At 45°, a degree of WGS 84 is 111,132 m along the meridian and 78,847 m along the parallel.
    np.testing.assert_allclose(found["aps"], [[0, 1111.32]], atol=0.01)
    np.testing.assert_allclose(found["ues"], [[788.47, 0]], atol=0.01)


def test_swapped_degrees_in_one_table(tmp_path):
    with pytest.raises(InputError, match=r"km from the middle.*swapped columns"):
        projected(tmp_path, "lat,lon\n50,10", "lat,lon\n10,50")


def test_metres_win_over_degrees_beside_them(read):
    assert read("lat,lon,x,y\n50,10,3,4").tolist() == [[3, 4]]


SITE = np.array([[12, 40, 9], [1250, 300, 9], [5, 980, 7], [7, 8, 9]])


@pytest.mark.parametrize(
    "array",
    [
        SITE,
        SITE.T,
        SITE[:, :2].T.astype(">f4"),
        np.asfortranarray(SITE, np.uint16),
        SITE[None],
        SITE[:, :1] + 1j * SITE[:, 1:2],
    ],
)
def test_arrays_as_people_save_them(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", ap_positions=np.zeros((2, 2)), ue_positions=array)
    scipy.io.savemat(tmp_path / "a.mat", {"places": array})
    for name in ("a.npy", "a.npz", "a.mat"):
        assert (
            read_positions(tmp_path / name, "ue_positions").values.tolist() == SITE[:, :2].tolist()
        )


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": np.ones((4, 4))}, "does not hold positions"),
        ({"a": np.ones((0, 2))}, "does not hold positions"),
        ({"a": [[1, 2], [np.nan, 3]]}, "NaN or infinite values, first in position 1"),
        ({"a": [[0, 5, 6], [1, 7, 8], [2, 9, 3]]}, "may hold ids"),
        ({"a": np.ones((10_001, 2))}, "above the limit of 10,000"),
        ({"a": ["x", "y"]}, "not an array of numbers"),
        ({"ap_positions": SITE}, "no variable ue_positions"),
    ],
)
def test_doubtful_arrays_are_refused(save_npz, arrays, message):
    with pytest.raises(InputError, match=rf"données\.npz.*{message}"):
        read_positions(save_npz(**arrays), "ue_positions")
