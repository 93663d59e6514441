"""Text files as editors on any system save them."""

import codecs


def decode(content: bytes) -> str:
    """Text with plain line ends.

    Only names can hold other characters than ASCII, so a wrong code page cannot change a number.
    """
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
