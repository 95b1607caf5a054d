import numpy as np
import pytest

from hpcdeblur.errors import InputError
from hpcdeblur.io import read_array

MATRIX = [[0.5, -1.25, 3], [1200.75, 2e-3, 6]]
PLAIN = "0.5,-1.25,3\n1200.75,2e-3,6\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "matrix.CSV").write_bytes(text.encode(encoding))
    return read_array(tmp_path / "matrix.CSV")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " | "),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\r\n,,,,\r\n"),
        PLAIN.replace("-1", "−1").replace("e", "D"),
        *(PLAIN.replace(",", separator).replace(".", ",") for separator in ";\t "),
        '"0,5","-1,25",3\n"1.200,75","0,002",6\n',
        '0.5,-1.25,3\n"1,200.75",0.002,6\n',
        "0,5;-1,25;3\n1\u00a0200,75;0,002;6\n",
        ",,,\n,0.5,-1.25,3\n,1200.75,2e-3,6\n",
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("0.5", "０．５"),
        "sep=,\n" + PLAIN,
        "# made; by hand\n" + PLAIN,
        "PSF of 3 May; bead 2, left\n\n" + PLAIN,
        "Exposure,10\n" + PLAIN,
        "X0,X1,X2\n" + PLAIN,
        "0,1,2\n" + PLAIN,
        ",0,1,2\n0,0.5,-1.25,3\n1,1200.75,2e-3,6\n",
        " \tX1\tX2\tX3\n1\t0.5\t-1.25\t3\n2\t1200.75\t2e-3\t6\n",
        '"V1" "V2" "V3"\n"1" 0.5 -1.25 3\n"2" 1200.75 2e-3 6\n',
    ],
)
def test_layouts(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text), MATRIX)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    np.testing.assert_array_equal(read(tmp_path, "Größe in µm\n" + PLAIN, encoding), MATRIX)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,,3\nNaN,5,NA\n", [[1, np.nan, 3], [np.nan, 5, np.nan]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("0,5\n0,05\n1\n", [0.5, 0.05, 1]),
        ("1,234\n5,678\n", [[1, 234], [5, 678]]),
        ("1,5;2.5\n", [1.5, 2.5]),
        ("1.234\t5.678\n", [1.234, 5.678]),
    ],
)
def test_close_calls(tmp_path, text, expected):
    np.testing.assert_array_equal(read(tmp_path, text), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n", "Line 2 .* 2 values"),
        ("1,2,3\n4,five,6\n", "Line 2 .* 'five'"),
        ("1,two,3\n4,5,6\n", "Line 1 .* 'two'"),
        ("one,2,3\n4,5,6\n", "Line 1 .* 'one'"),
        ("1,234;2\n3;4\n", "thousands"),
        ("12\t1.500\n3\t4\n", "thousands"),
        ("#DIV/0!,2,3\n4,5,6\n", "Line 1 .* '#DIV/0!'"),
        ("Dear reader,\nhello\n", "no matrix"),
    ],
)
def test_doubt_names_the_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
