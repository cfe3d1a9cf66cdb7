"""manifest.json: what made a folder of output, and which of its files markcox wrote."""

from datetime import UTC, datetime
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from markcox.errors import InputError

from .files import PATIENT_LEVEL, flush, folder_digests, has_digest, read_json, restrict, write_json
from .fingerprint import NUMERIC_PACKAGES, code_version, package_version

MANIFEST = "manifest.json"
FORMAT_VERSION = 1
_OTHER_PACKAGES = ("jinja2", "matplotlib", "prefect", "pydantic", "python-docx", "xlsxwriter")

Manifest = dict[str, Any]


def new_manifest() -> Manifest:
    versions = {name: package_version(name) for name in sorted(NUMERIC_PACKAGES + _OTHER_PACKAGES)}
    return {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "markcox_version": package_version("markcox"),
        "code": code_version(),
        "packages": {name: version for name, version in versions.items() if version},
    }


def seal(folder: Path, details: Manifest) -> Manifest:
    """Flushes a staged folder to disk, makes patient_level/ owner-only, and writes the manifest."""
    manifest = {**new_manifest(), **details, "files": folder_digests(folder)}
    for path in folder.rglob("*"):
        flush(path)
        if path.relative_to(folder).parts[0] == PATIENT_LEVEL:
            restrict(path, 0o700)
    write_json(folder / MANIFEST, manifest)
    flush(folder)
    return manifest


def read_manifest(folder: Path) -> Manifest | None:
    """None if the folder has no manifest of ours."""
    manifest = read_json(folder / MANIFEST)
    if manifest is None or "markcox_version" not in manifest:
        return None
    require_known_format(manifest, FORMAT_VERSION, folder / MANIFEST)
    files = manifest.get("files")
    return manifest if isinstance(files, dict) and all(map(_stays_inside, files)) else None


def _stays_inside(name: str) -> bool:
    """A later run removes the files that a manifest lists, so it may list only its own."""
    readings = PurePosixPath(name), PureWindowsPath(name)
    return not any(path.anchor or ".." in path.parts for path in readings)


def require_known_format(content: dict[str, Any], newest: int, path: Path) -> None:
    version = content.get("format_version")
    if not isinstance(version, int):
        raise InputError(f"{path}: this file is damaged. Restore it from a backup.")
    if version > newest:
        raise InputError(
            f"{path}: this is format version {version}, from a newer markcox, and this markcox "
            f"reads up to version {newest}. Upgrade markcox."
        )


def is_whole(folder: Path, manifest: Manifest) -> bool:
    return all(has_digest(folder / name, digest) for name, digest in manifest["files"].items())
