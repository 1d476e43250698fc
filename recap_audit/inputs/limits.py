"""Limits on input, well above real use. docs/inputs.md and docs/corpus.md list those on a file's size."""

MAX_ROW_CHARS = 64_000_000
MAX_JSON_BYTES = 512_000_000  # a JSON file is parsed whole; JSONL, CSV, TSV and Parquet are streamed and have no limit
MAX_MARKUP_BYTES = 32_000_000  # YAML, Markdown and SMART rows, which are parsed whole and slowly
MAX_WORKBOOK_BYTES = 512_000_000  # once unpacked
MAX_SHEET_ROWS = 1_048_576  # Excel's own
MAX_DOCUMENT_BYTES = 256_000_000
MAX_GZIP_RATIO = 100  # it counts only for a file that unpacks to more than MAX_JSON_BYTES
MAX_DEPTH = 100
