"""From the bytes of a file to its text."""

from __future__ import annotations

import codecs
import re

import charset_normalizer

from torch_sgphp.data.files.table import Reading

_BOMS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1256"]
_CODE_PAGES += ["gb18030", "cp932", "cp949", "big5"]  # Chinese, Japanese and Korean


def decode(name: str, content: bytes, reading: Reading) -> str:
    """The text of a file, with plain line ends and no byte-order mark."""
    marked = next((codec for mark, codec in _BOMS.items() if content.startswith(mark)), None)
    encoding = marked or reading.encoding or _guess_encoding(name, content, reading)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1252', got {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{name}, line {line}: {content[error.start : error.end]!r} is not {encoding} text; "
            "correct it, or give the file's encoding"
        ) from None
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", text[:4096])) > 2 + len(text[:4096]) / 100:
        raise ValueError(f"{name} is not text, Parquet, xlsx or a pickle, or has another encoding")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _guess_encoding(name: str, content: bytes, reading: Reading) -> str:
    head = content[:4096]
    for codec, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if len(head) / 3 > high_bytes.count(0) / 2 > len(head) / 8:
            return codec
    try:
        content.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError:
        lossy = content.decode("utf-8", "replace")
        stray = lossy.count("\ufffd")
        if len(lossy) - len(lossy.encode("ascii", "ignore")) > 5 * stray:
            return "utf-8"  # With a few bad bytes, which decoding will point out.
        words = re.findall(rb"[^\n,;\t]{0,40}[\x80-\xff][^\n,;\t]{0,200}", content[: 2**20])
    sample, encoding = b"\n".join(words[:2000]), "cp1252"
    # Western text has its accents one or two at a time, and detectors often get it wrong.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else "latin-1"
    reading.notes.append(
        f"{name} is not UTF-8 and was read as {encoding}. If names look wrong, give its encoding."
    )
    return encoding
