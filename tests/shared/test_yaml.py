import pytest
import yaml

from shared._errors import InputError
from shared._yaml import parse_yaml

pytestmark = pytest.mark.parametrize("options", [{}, {"loader": yaml.BaseLoader}])


def parse(text, options):
    return parse_yaml(text, max_depth=3, max_values=20, **options)


@pytest.mark.parametrize(
    ("text", "document"),
    [
        ("[010, no, !!int 1, ~, 'null']", ["010", "no", "1", None, "null"]),
        ("{<<: [{a: 1, b: 1}, {b: 2, c: 2}], a: 0}", {"a": "0", "b": "1", "c": "2"}),
        ("---\n---\n[&a [x], *a]\n---\n", [["x"], ["x"]]),
        ("# nothing", None),
    ],
)
def test_it_gives_plain_data(options, text, document):
    assert parse(text, options) == document


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 1\na: 2\nb: 2", "line 3: duplicate key 'a'\n  - line 4: duplicate key 'b'"),
        ("[[[[]]]]", "nested too deeply"),
        ("[&a [1, 2, 3, 4], *a, *a, *a]", "more than 20 values"),
        ("a: &a [*a]", "line 1: unknown YAML alias"),
        ("[a]: 1", "line 1: a YAML key is not plain text"),
        ("<<: 1", "takes a mapping"),
        ("a\n---\nb", "2 YAML documents"),
        ("a: 1\nb: c: d", "not valid YAML at line 2"),
        ("\0", "neither JSON nor YAML"),
    ],
)
def test_a_fault_is_named(options, text, message):
    with pytest.raises(InputError, match=message):
        parse(text, options)
