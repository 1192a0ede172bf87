import numpy as np
import pytest

from deploy.errors import InputError
from tests.deploy.files.support import read_channels


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **keys):
        (tmp_path / "gains.csv").write_bytes(text.encode(encoding))
        file = read_channels(tmp_path / "gains.csv", axes={"R": "ap,ue"}, **keys)
        return file.covariance[..., 0, 0].real.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "9.5,2e-3\n7,0\n4,30\n",
        "Gains, linear\n\nue0;ue1\n9,5;0,002\n7;0\n;\n4;30\n",
        "Site survey 2024\n# gains\n  9.5   2e-3\n7 0\n4 30",
        ",0,1\n0,9.5,2e-3\n1,7,0\n2,4,30\n",
        ",0.0,1.0\n0.0,9.5,2e-3\n1.0,7,0\n2.0,4,30\n",
        "AP \\ UE\t101\t102\n17\t9.5\t2e-3\n4\t7\t0\n9\t4\t30\n",
        "ap,ue0,ue1\n,-,-\nroof,9.5,2e-3\nmast 2,7,0\nhall,4,30\n",
        ",9.5,2e-3,\n,7,0,\n,4,30,\n",
        "AP, UE\n9.5,2e-3\n7,0\n4,30\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_people_save_them(read, text, encoding):
    assert read(text, encoding) == [[9.5, 2e-3], [7, 0], [4, 30]]


def test_one_row_one_column_and_decibels(read):
    assert read("0.5,7,9\n") == [[0.5, 7, 9]]
    assert read("gain\n0.5\n7\n") == [[0.5], [7]]
    assert read("-Inf,10\n-inf,20\n", units={"R": "dB"}) == [[0, 10], [0, 100]]


def test_a_table_without_axes_is_told_the_choices(tmp_path):
    (tmp_path / "a.csv").write_text("0.5,7\n")
    with pytest.raises(InputError, match=r'give "ap,ue" or "ue,ap" in channel\.axes\.R'):
        read_channels(tmp_path / "a.csv")


def test_a_bare_array_of_gains(tmp_path):
    np.save(tmp_path / "a.npy", [[0.5, 7]])
    for names in ({}, {"R": "H"}):
        file = read_channels(tmp_path / "a.npy", axes={"R": "ap,ue"}, variables=names)
        assert file.covariance.ravel().tolist() == [0.5, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n9.5,2\n7,3\n", "line 1: the first row of numbers may hold ids"),
        ("0.0e0,9.5\n1.0e0,7\n2.0e0,4\n", "line 1: the first column of numbers may hold ids"),
        ("ap,ue,gain\n0,0,9.5\n0,1,7\n1,0,4\n1,1,3\n", "line 2: the first column's labels repeat"),
        ("101,105,117\n95.5,120.2,99.1\n", "line 1: the first row of numbers may hold ids"),
        ("101,102\n95.5,120.2\n", "line 1: the first row of numbers may hold ids"),
        ("site,ue0\n11,9.5\n15,0.7\n", "line 2: the first column of numbers may hold ids"),
        ("ap,x (m),y (m),ue0\na,100,120,95.5\n", "line 1: the columns 'x .m.' and 'y .m.' are not"),
        ("9.5,2\n7\n", "line 2: '7' fills 1"),
        ("ue0,ue1\n9.5,\n7,\n", "line 2: '9.5' fills 1 of the columns, but line 1 has 2"),
        ("ue0,ue1\n,9.5\n,7\n", "NaN .* on 2 of its 4 links"),
        (",95,120\n110,98,100\n", "NaN .* on 1 of its 6 links"),
        ("NA,NA\n9.5,2\n", "NaN .* on 2 of its 4 links"),
        ("3.1E 10,6.4E 10\n9.5,2\n", "line 1: '3.1E 10' is not a finite number"),
        ("1e-1O\n9.5\n", "line 1: '1e-1O' is not a finite number"),
        ("9.5,2,ok\n7,3,ok\n", "column 3 holds text"),
        ("95,5 120,5\n98,5 110,5\n", "decimal commas"),
        ("a,9.5,2\nb,7,3\nMean,8,2.5\n", "line 3: 'Mean' is a summary"),
        ("ue0,ue1,Total\n9.5,2,11.5\n", "line 1: 'Total' is a summary"),
    ],
)
def test_doubtful_tables_are_refused(read, text, message):
    with pytest.raises(InputError, match=rf"gains\.csv.*{message}"):
        read(text)
