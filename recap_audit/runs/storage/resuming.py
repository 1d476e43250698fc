"""Whether a stored run may continue: a change by the user is refused, and a change by our upgrade is recorded."""

import json
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from recap_audit.errors import SetupError
from recap_audit.runs.storage import release_0_1
from recap_audit.runs.storage.differences import differences, listed
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.state.settings import Settings

# The parts of an engine's fingerprint that the user supplies. The rest (prompts, weights, rules) ships with us.
_USERS_PARTS = ("kind", "models", "encoder")
_NAME_A_VERSION = (
    " To keep future runs resumable while you edit the retriever's code, start them with --retriever-version "
    "(in Python, `declare(search, version=...)`)."
)


class Changes(NamedTuple):
    """Differences between a stored run and this process, each such as "settings.depth: 50, now 10"."""

    by_user: list[str]
    by_upgrade: list[str]


class StoredWork(NamedTuple):
    """What a run folder holds, and what this session would add."""

    any_work: bool  # a result or a paid call
    any_findings: bool  # a result that didn't fail
    more_to_audit: bool


def manifest_to_continue(saved: Manifest | None, wanted: Manifest, work: StoredWork, path: Path) -> Manifest:
    """The manifest for this session. Raises SetupError if the user changed what the stored results depend on."""
    if saved is None:
        return wanted.model_copy(update={"run_id": uuid.uuid4().hex[:16]})
    changes = changes_between(saved, wanted)
    if not (changes.by_user or changes.by_upgrade):
        return saved.model_copy(update={"index": saved.index or wanted.index})
    if changes.by_user and work.any_work:
        raise SetupError(
            f"{path} can't be resumed: it was started with different settings ({listed(changes.by_user)}). "
            "Undo that change, or use a new --out." + (_NAME_A_VERSION if _code_changed(saved, wanted) else "")
        )
    if work.any_work and not work.more_to_audit:
        return saved
    kept = {name: getattr(saved, name) for name in ("run_id", "store", "package_version")}
    kept["upgrades"] = saved.upgrades + 1
    if work.any_work:  # otherwise it starts over, say after a mistyped model
        kept |= {name: getattr(saved, name) for name in ("summary", "notes", "mixed")}
    if work.any_findings:
        note = f"An upgrade of recap-audit changed how the rest of this run was audited ({listed(changes.by_upgrade)})."
        kept |= {"mixed": True, "notes": [*saved.notes, note]}
    return wanted.model_copy(update=kept)


def changes_between(saved: Manifest, wanted: Manifest) -> Changes:
    """What differs, split by who changed it."""
    old, new = _as_json(saved), _as_json(wanted)
    changes = Changes(differences(old["engine"], new["engine"], "model"), [])
    chosen = _chosen_settings(saved) | _chosen_settings(wanted)
    for name, value in new["settings"].items():
        # Prompts and encoders are compared by hash, so that a copied text or a moved folder is no change.
        if name != "prompts" and not (name == "encoder" and value and old["settings"][name]):
            side = changes.by_user if name in chosen else changes.by_upgrade
            side.extend(differences(old["settings"][name], value, f"settings.{name}"))
    _compare_engines(saved, wanted, old["fingerprints"]["engine"], new["fingerprints"]["engine"], changes)
    for part in ("retriever", "reader"):
        changes.by_user.extend(differences(old["fingerprints"][part], new["fingerprints"][part], part))
    return changes


def _compare_engines(
    saved: Manifest, wanted: Manifest, old: Mapping[str, Any], new: Mapping[str, Any], changes: Changes
) -> None:
    before, after = _flattened(old), _flattened(new)
    for key in dict.fromkeys([*before, *after]):
        found = differences(before.get(key), after.get(key), ".".join(("engine", *key)))
        in_both = key in before and key in after
        if (key[0] == "prompts" and saved.settings.prompts.get(key[-1]) != wanted.settings.prompts.get(key[-1])) or (
            in_both and not set(key).isdisjoint(_USERS_PARTS)
        ):
            changes.by_user.extend(found)
        elif wanted.settings.profile != "paper" or (in_both and _is_used(key, wanted.settings)):
            changes.by_upgrade.extend(found)


def _is_used(key: tuple[str, ...], settings: Settings) -> bool:
    """Whether `paper` sends this prompt. An engine fingerprints all of its prompts, sent or not."""
    sent = {
        "judge_batch": settings.batch_tokens > 0,
        "reformulate": settings.reformulations > 0,
        "ledger": settings.ledger,
    }
    return key[0] != "prompts" or sent.get(key[-1], True)


def _code_changed(saved: Manifest, wanted: Manifest) -> bool:
    return saved.fingerprints.retriever.get("code") not in (None, wanted.fingerprints.retriever.get("code"))


def _chosen_settings(manifest: Manifest) -> set[str]:
    if manifest.chosen_settings is None:
        return release_0_1.chosen_settings(manifest.settings)
    return {"profile", *manifest.chosen_settings}


def _as_json(manifest: Manifest) -> dict[str, Any]:
    """Through JSON, as a stored manifest has been."""
    return dict(json.loads(manifest.model_dump_json(include={"engine", "settings", "fingerprints"})))


def _flattened(fingerprint: Mapping[str, Any], prefix: tuple[str, ...] = ()) -> dict[tuple[str, ...], Any]:
    found: dict[tuple[str, ...], Any] = {}
    for name, value in fingerprint.items():
        found |= _flattened(value, (*prefix, name)) if isinstance(value, Mapping) else {(*prefix, name): value}
    return found
