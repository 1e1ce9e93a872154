"""`mongodb://host/database`: TraceLLM's documents, under TraceLLM's indexes."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from otel_koji.errors import BadInput, Refused, Unavailable, import_extra
from otel_koji.formats import Row, tracellm
from otel_koji.formats.details import uuid_of
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.sinks.base import SomeRefused
from otel_koji.sinks.messages import run_key
from otel_koji.spans.values import dump_json
from otel_koji.urls import SinkUrl

pymongo = import_extra("pymongo", "mongo")
bson = import_extra("bson", "mongo")
_uri_parser = import_extra("pymongo.uri_parser_shared", "mongo")  # 4.12.0 has it nowhere else

_INDEXED = ("created_at", "status", "model_name", "project_id", "environment")
_DEFAULTS = {
    "w": "majority",
    "appName": "otel-koji",
    "serverSelectionTimeoutMS": 4000,
    "connectTimeoutMS": 4000,
    "socketTimeoutMS": 30_000,
}
_MAX_DOCUMENT_BYTES = 16 * 2**20
# BadValue, Overflow, DollarPrefixedFieldName, EmptyFieldName, DottedFieldName,
# DocumentValidationFailure, BSONObjectTooLarge and KeyTooLong.
_REFUSALS = (2, 15, 52, 56, 57, 121, 10334, 17280)


def open_sink(url: SinkUrl, settings: Settings) -> "MongoSink":
    collection = url.take("collection") or "traces"
    address = url.with_rest()
    if re.search(r"@.*@|/.*@", url.rest.removeprefix("//")):
        raise BadInput(f"{url}: in a password, write @ as %40 and / as %2F")
    try:
        # The client would only warn of a bad option, and carry on without it.
        query = address.removeprefix(url.location).removeprefix("?")
        given = _uri_parser.split_options(query) if query else {}
        defaults = {name: value for name, value in _DEFAULTS.items() if name not in given}
        client = pymongo.MongoClient(address, connect=False, **defaults)
        if not client.write_concern.acknowledged:
            raise ValueError("w=0 cannot be used, as every write must be confirmed")
        return MongoSink(url, client, client.get_default_database("tracellm")[collection])
    except (pymongo.errors.PyMongoError, ValueError, TypeError, OSError) as error:
        raise BadInput(f"{url}: {url.scrub(error)}") from None


class MongoSink:
    def __init__(self, url: SinkUrl, client: Any, collection: Any) -> None:
        self._url, self._client, self._collection = url, client, collection
        self._indexed = False

    def write(self, runs: Sequence[Run]) -> None:
        refused, fitting = [], []
        withdrawn = [run for run in runs if run.withdrawn]
        for run in (run for run in runs if not run.withdrawn):
            if len(bson.encode(document := _document(run))) > _MAX_DOCUMENT_BYTES:
                refused.append((run, "the document is larger than MongoDB's 16 MiB"))
            else:
                fitting.append((run, document))
        try:
            self._make_indexes()
            for position in self._insert_new([document for _, document in fitting]):
                run, document = fitting[position]
                try:
                    self._write_somehow(document)
                except Refused as refusal:
                    refused.append((run, self._url.scrub(refusal)[:300]))
            for run in withdrawn:
                self._collection.delete_one(
                    {"_id": run_key(run), "revision": {"$lt": run.revision}}
                )
        except pymongo.errors.PyMongoError as error:
            self._indexed = False
            raise Unavailable(self._url.scrub(error)[:500]) from None
        if refused:
            raise SomeRefused(refused)

    def close(self) -> None:
        self._client.close()

    def _make_indexes(self) -> None:
        if not self._indexed:
            present = self._collection.index_information().values()
            leading = {index["key"][0][0] for index in present}
            for field in ("trace_id", *_INDEXED):
                if field not in leading:
                    self._collection.create_index(field, unique=field == "trace_id")
            self._indexed = True

    def _insert_new(self, documents: list[Row]) -> Sequence[int]:
        """The usual case, in one request. Returns the positions of those that need more care."""
        try:
            if documents:
                self._collection.insert_many(documents, ordered=False)
        except pymongo.errors.BulkWriteError as error:
            if error.details["writeConcernErrors"]:
                raise Unavailable("too few replicas confirmed the write") from None
            return [problem["index"] for problem in error.details["writeErrors"]]
        except (bson.errors.BSONError, pymongo.errors.OperationFailure):
            return range(len(documents))
        return ()

    def _write_somehow(self, document: Row) -> None:
        try:
            self._write_one(document)
        except Refused:
            self._write_one(document | {"steps": list(map(_plain_step, document["steps"]))})

    def _write_one(self, document: Row) -> None:
        same_run = {"_id": document["_id"]}
        try:
            # Another tenant may have sent the same trace, and `trace_id` is unique.
            for trace_id in (document["trace_id"], uuid_of(document["_id"])):
                if stored := self._collection.find_one(same_run, ["trace_id"]):
                    older = same_run | {"revision": {"$lt": document["revision"]}}
                    self._collection.replace_one(older, document | stored)
                    return
                try:
                    self._collection.insert_one(document | {"trace_id": trace_id})
                    return
                except pymongo.errors.DuplicateKeyError:
                    continue
        except bson.errors.BSONError as error:
            raise Refused(error) from None
        except pymongo.errors.OperationFailure as error:
            if error.code in _REFUSALS:
                raise Refused((error.details or {}).get("errmsg", error)) from None
            raise
        raise Refused("the document breaks a unique index of the collection")


def _document(run: Run) -> Row:
    (row,) = tracellm.rows(run)
    dates = {name: datetime.fromisoformat(row[name]) for name in ("created_at", "updated_at")}
    steps = [s | {"timestamp": datetime.fromisoformat(s["timestamp"])} for s in row["steps"]]
    own = {"_id": run_key(run), "tenant": run.caller.tenant, "revision": run.revision}
    return row | dates | {"steps": steps} | own


def _plain_step(step: Row) -> Row:
    """For servers that take less than MongoDB 5 does: what they reject becomes JSON text."""
    unusual = [side for side in ("input", "output") if not _is_plain(step[side])]
    return step | {side: {"json": dump_json(step[side]).decode()} for side in unusual}


def _is_plain(value: object) -> bool:
    if isinstance(value, dict):
        odd_key = any(not key or key.startswith("$") or "." in key for key in value)
        return not odd_key and all(map(_is_plain, value.values()))
    if isinstance(value, list):
        return all(not isinstance(item, list) and _is_plain(item) for item in value)
    return True
