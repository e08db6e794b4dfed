"""Turn the bytes of a text file into characters."""

import codecs
import re
from contextlib import suppress

from timefuse.errors import InputError, listing, private
from timefuse.reading.log import Log

_OPTION = "`encoding`"
# UTF-32 comes first, since its mark begins like that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_SAMPLE_BYTES = 2**16


def as_utf8(data: bytes, encoding: str | None, log: Log) -> bytes:
    """The text in UTF-8, without marks and padding."""
    log.how["encoding"] = "utf-8"
    if encoding is None and data.isascii() and b"\0" not in data and not data.endswith(b"\x1a"):
        return data
    return _decode(data, encoding, log).encode()


def _decode(data: bytes, encoding: str | None, log: Log) -> str:
    """Decode by the file's byte-order mark, else as told, else as UTF-8, else by an announced guess."""
    marked = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    known = marked or encoding or _unmarked_utf16(data[:_SAMPLE_BYTES])
    if known is None and b"\0" in data[:_SAMPLE_BYTES] and re.search(rb"[\1-\6]", data[:_SAMPLE_BYTES]):
        raise InputError("The file is neither text nor Excel, Parquet, Stata, SPSS, SAS or R. Save it as CSV.")
    try:
        text = data.decode(known or "utf-8")
        log.how["encoding"] = known or "utf-8"
    except LookupError:
        raise InputError(f"{_OPTION}: {encoding!r} is unknown. Try utf-8, cp1252 or cp1250.") from None
    except UnicodeDecodeError as error:
        if known or _is_mostly_utf8(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} is not valid {known or 'utf-8'}. Correct it, or give the file's {_OPTION}."
            ) from None
        text = _decode_legacy(data, error.start, log)
    # Files joined end to end have marks inside, and DOS programs close a file with Ctrl-Z.
    return _without_padding(text.replace("\ufeff", "").rstrip("\x1a\0"))


def _without_padding(text: str) -> str:
    """Databases pad the end of a cell with zero bytes. Anywhere else they are where data were lost."""
    if "\0" in text:
        text = re.sub(r'(?<!\0)\0{1,255}(?=[,;|\t"\r\n])', "", text)
        if (position := text.find("\0")) >= 0:
            line = text.count("\n", 0, position) + 1
            raise InputError(f"Line {line} holds zero bytes, so the file is damaged or not text. Save it again as CSV.")
    return text


def _unmarked_utf16(sample: bytes) -> str | None:
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) - broken > broken


def _decode_legacy(data: bytes, first_foreign: int, log: Log) -> str:
    sample = data[max(first_foreign - 20, 0) :][:_SAMPLE_BYTES]
    words = [word for word in dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", sample)) if not word.isascii()]
    # Detectors are erratic on a few accents, for which the Western code page is much the likeliest.
    guesses = ["cp1252"]
    if sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words) > len(words) / 3:
        guesses = []
    for encoding in [*guesses, *_detect(words)]:
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            log.how["encoding"] = encoding
            shown = private(listing([repr(word.decode(encoding, "replace")) for word in words[:3]]))
            log.doubt(
                f"The file is not UTF-8 and was read as {encoding}, which gives {shown}. "
                f"If that is misspelt, give the {_OPTION}.",
                kind="encoding",
            )
            return text
    raise InputError(f"The file is not UTF-8. Give its {_OPTION}, such as cp1252, or save it as UTF-8.")


def _detect(words: list[bytes]) -> list[str]:
    from charset_normalizer import from_bytes

    matches = from_bytes(b" ".join(words))
    return [match.encoding for match in matches if not match.encoding.startswith("utf")]
