import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchhmm import InputError
from torchhmm.storage import text
from torchhmm.storage.text import TextFile, find_files


def lines_of(tmp_path, content, encoding=None):
    (tmp_path / "file").write_bytes(content)
    return list(TextFile(str(tmp_path / "file"), encoding).lines())


@pytest.mark.parametrize("block", [1, 2, 3, 1000])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_lines_keep_their_ends_wherever_blocks_fall(tmp_path, monkeypatch, block, encoding):
    monkeypatch.setattr(text, "_BLOCK_BYTES", block)
    lines = ["é😀\r\n", "a\u2028b\x85c\x0c\n", "\r", "\r\n", "end"]
    assert lines_of(tmp_path, "".join(lines).encode(encoding)) == lines


@pytest.mark.parametrize(
    ("content", "lines"), [(b"", []), (b"a", ["a"]), (b"\xef\xbb\xbf", []), (b"\xff\xfea\0", ["a"])]
)
def test_tiny_files(tmp_path, content, lines):
    assert lines_of(tmp_path, content) == lines


def test_a_code_page_must_be_named(tmp_path):
    content = "one\r\ntwo\rкот\n".encode("cp1251")
    with pytest.raises(InputError, match=r"file:3: byte 0xea is not valid utf-8; .*--encoding"):
        lines_of(tmp_path, content)
    assert lines_of(tmp_path, content, "cp1251")[2] == "кот\n"


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (b"\x1f\x8b\x08\0", None, "compressed"),
        (b"some text\nand a \0", None, "file:2: a NUL byte"),
        (b"a", "rot13", "unknown encoding"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, encoding, message):
    with pytest.raises(InputError, match=message):
        lines_of(tmp_path, content, encoding)


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 300_000)
    with pytest.raises(InputError, match="file:2: the line is longer"):
        lines_of(tmp_path, b"a\n" + b"b" * 1_000_000)


def test_folders_give_their_data_files_in_order(tmp_path):
    for name in ("b.txt", "a/z.txt", "README.md", "LICENSE", ".hidden", ".git/config", "readme_tags.conllu"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert find_files([tmp_path]) == [str(tmp_path / name) for name in ("a/z.txt", "b.txt", "readme_tags.conllu")]
    with pytest.raises(InputError, match="no such file"):
        find_files([tmp_path / "absent"])


@given(st.text("a\r\n", max_size=12).map(str.encode))
def test_lines_are_counted_across_the_pieces_of_a_large_block(data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_MANY_BYTES", 3)
        assert text.Block("file", data, 1, 0).after(len(data)).line == len((data + b"a").splitlines())


def test_files_that_describe_a_corpus_are_passed_over_with_a_note(tmp_path):
    contents = {"ca01": "Owls/nns hoot/vb\n", "ca02": "Cats/nns nap/vb\n", "CONTENTS": "A. Press\n"}
    for name, content in {**contents, "cats.txt": "ca01 news\nca02 news\n"}.items():
        (tmp_path / name).write_text(content)
    with pytest.warns(UserWarning, match=r"passed over .*\(CONTENTS, cats.txt\)"):
        assert find_files(tmp_path) == [str(tmp_path / "ca01"), str(tmp_path / "ca02")]
    assert find_files(tmp_path / "CONTENTS") == [str(tmp_path / "CONTENTS")]
    (tmp_path / "CONTENTS").unlink()
    (tmp_path / "cats.txt").write_text("Cats/nns purr/vb\nCats/nns nap/vb\n")
    assert len(find_files(tmp_path)) == 3
