"""Finding published weights, in a folder or on the Hugging Face hub."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from ictal.core.digest import file_sha256
from ictal.models.base import TrainingError

FILE = "model.safetensors"


def find_weights(source: str) -> Path:
    """Return the file of a folder or of a hub model. The hub is asked only if there is no copy."""
    folder = Path(source).expanduser()
    if folder.exists() or source.startswith((".", "~")) or len(folder.parts) != 2 or folder.anchor:
        if not (folder / FILE).is_file():
            raise TrainingError(
                f"model.weights: there is no {folder / FILE}. Give the folder that holds that "
                "file, or a name on the Hugging Face hub, as OWNER/MODEL."
            )
        return folder / FILE
    from huggingface_hub import hf_hub_download

    with suppress(OSError, ValueError):
        return Path(hf_hub_download(source, FILE, local_files_only=True))
    try:
        return Path(hf_hub_download(source, FILE))
    except Exception as error:  # The client raises its transport's errors as well as its own.
        raise TrainingError(
            f"model.weights: {source} is no folder, and the Hugging Face hub did not give it "
            f"({type(error).__name__}). Check the name, or copy its {FILE} into a folder and "
            "name that."
        ) from None


def weights_digest(file: Path) -> str:
    return _sha256(file.resolve(), file.stat().st_mtime_ns)


@cache
def _sha256(file: Path, changed: int) -> str:
    return file_sha256(file)
