import pytest

from lfgnn.errors import InputError
from lfgnn.io.jsontext import as_number, look_up, parse_json

TEXT = '{\n\t"a": [1, {"b": "é]}"}]\n}\n'


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("tail", [b"", b"\0", b"\0" * 40, b"\x1a\xff}"])
def test_text_as_people_save_it(mark, encoding, tail):
    data = (mark + TEXT.replace("\n", "\r\n")).encode(encoding) + tail
    assert parse_json(data) == {"a": [1, {"b": "é]}"}]}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a JSON object"),
        (b"[1]", "not a JSON object"),
        (b'{"a": 1,', "not valid JSON"),
        (b'{"a": ' + b"9" * 5000 + b"}", "not valid JSON"),
        (b'{"a":' + b"[" * 100_000, "levels of JSON"),
        (b"{" + b" " * (1 << 24), "bytes of JSON"),
    ],
    ids=range(6),
)
def test_bad_text_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        parse_json(data)


def test_brackets_in_strings_are_no_depth():
    assert parse_json(b'{"a": "\\"' + b"[" * 500 + b'"}') == {"a": '"' + "[" * 500}


def test_look_ups_survive_any_shape():
    tree = parse_json(TEXT.encode())
    assert look_up(tree, "x", "a.0.b", "a.7", "a.1.b") == "é]}"
    assert look_up(tree, "a.b") is None
    values = [2, "2.5", True, "nan", 10**400, None, []]
    assert list(map(as_number, values)) == [2, 2.5, *[None] * 5]
