"""Small files in binary formats."""

import io

import pypdf
from pypdf.generic import DecodedStreamObject, DictionaryObject, NameObject


def pdf(*pages, password=None):
    """Each page is a text. A line that starts with "# " is set in a larger font."""
    writer = pypdf.PdfWriter()
    font = {"/Type": "/Font", "/Subtype": "/Type1", "/BaseFont": "/Helvetica"}
    fonts = {NameObject("/F"): DictionaryObject({NameObject(key): NameObject(value) for key, value in font.items()})}
    for text in pages:
        page = writer.add_blank_page(600, 800)
        page[NameObject("/Resources")] = DictionaryObject({NameObject("/Font"): DictionaryObject(fonts)})
        lines = (
            f"BT /F {16 if line.startswith('# ') else 9} Tf 9 {760 - 20 * row} Td ({line.removeprefix('# ')}) Tj ET"
            for row, line in enumerate(text.split("\n"))
        )
        stream = DecodedStreamObject()
        stream.set_data("\n".join(lines).encode())
        page.replace_contents(stream)
    if password:
        writer.encrypt(password)
    saved = io.BytesIO()
    writer.write(saved)
    return saved.getvalue()
