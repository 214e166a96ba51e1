"""Files in a Windows code page are read with a warning, and doubtful ones are refused."""

import pytest

from torchhmm import InputError
from torchhmm.storage.text import TextFile

RECOGNISED = [
    ("windows-1252", "Où est passé l’été ? Ça dépend – peut-être à Noël.\n"),
    ("windows-1252", "Die Bären fraßen „süße“ Möhren für 5 €.\n"),
    ("windows-1252", "¿Qué soñó el niño? ¡Un pingüino!\n"),
    ("windows-1252", "Não há pão, e as lições são três.\n"),
    ("windows-1252", "It’s a “plain” line.\n"),
    ("windows-1252", "Plain words fill this line.\n" * 40 + "A naïve señor left Tromsø for São Paulo.\n"),
    ("windows-1256", "ذهب الولد إلى المدرسة في الصباح، وعاد في المساء.\n"),
    ("windows-1256", "وہ لڑکا بازار سے کتاب لے کر آتا ہے\n"),
]
DOUBTFUL = [
    ("cp1250", "Příliš těžký večer, řekl můj přítel.\n"),
    ("cp1250", "Właśnie wziął książkę i poszedł.\n"),
    ("cp1250", "Az idő gyönyörű, és a tető előtt áll.\n"),
    ("cp1254", "Çocuk sabah ağır kapıyı açmış.\n"),
    ("cp1251", "Мальчик утром пошёл в школу и вернулся вечером.\n"),
    ("cp1251", "МАЛЬЧИК УТРОМ ПОШЁЛ В ШКОЛУ И ВЕРНУЛСЯ ВЕЧЕРОМ.\n"),
    ("cp1253", "Το παιδί πήγε στο σχολείο το πρωί.\n"),
    ("cp1255", "הילד הלך לבית הספר בבוקר וחזר בערב\n"),
    ("iso-8859-6", "ذهب الولد إلى المدرسة في الصباح، وعاد في المساء.\n"),
    ("gbk", "孩子早上去学校，晚上回家。\n"),
    ("shift_jis", "子供は朝学校へ行きました。\n"),
    ("mac_roman", "Où est passé l’été ? Ça dépend.\n"),
]


def read(folder, content):
    (folder / "text").write_bytes(content)
    return "".join(TextFile(str(folder / "text")).lines())


@pytest.mark.parametrize("preamble", ["", "ASCII first.\n" * 30_000], ids=["at once", "late"])
@pytest.mark.parametrize(("encoding", "text"), RECOGNISED, ids=range(len(RECOGNISED)))
def test_a_code_page_is_read_with_one_warning(tmp_path, encoding, text, preamble):
    with pytest.warns(UserWarning, match=f"text: not UTF-8, so read as {encoding}") as warnings:
        assert read(tmp_path, (preamble + text).encode(encoding)) == preamble + text
    assert len(warnings) == 1


@pytest.mark.parametrize(("encoding", "text"), DOUBTFUL, ids=range(len(DOUBTFUL)))
def test_other_encodings_are_not_taken_for_one(tmp_path, encoding, text):
    with pytest.raises(InputError, match="--encoding"):
        read(tmp_path, text.encode(encoding))


def test_a_file_that_mixes_encodings_is_refused(tmp_path):
    with pytest.raises(InputError, match="text:2: byte 0xe9"):
        read(tmp_path, "café\n".encode() + "café\n".encode("cp1252"))
    content = "café\n".encode("cp1252") * 60_000 + "café\n".encode()
    with pytest.warns(UserWarning, match="windows-1252"), pytest.raises(InputError, match="text:60001: this is UTF-8"):
        read(tmp_path, content)
