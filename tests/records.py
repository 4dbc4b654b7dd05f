"""Records that the package writes for other programs to read, beside a sample of each version."""

import json
from pathlib import Path

SAMPLES = Path(__file__).with_name("record_samples")


def assert_keeps_released_fields(path):
    """The record at `path` has each field of every sample of its name, with the same JSON type."""
    written = json.loads(path.read_text())
    samples = [json.loads(each.read_text()) for each in SAMPLES.glob(f"{path.stem}-*.json")]
    assert written["format_version"] in {sample["format_version"] for sample in samples}
    for sample in samples:
        assert written["format"] == sample["format"]
        assert _types(sample).items() <= _types(written).items()


def _types(record):
    return {name: type(value) for name, value in record.items()}
