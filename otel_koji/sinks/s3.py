"""An S3 bucket for raw capture: `s3://bucket/prefix`. Credentials are found as boto3 finds them."""

import hashlib
import re
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from otel_koji.errors import BadInput, Refused, Unavailable, import_extra
from otel_koji.urls import SinkUrl

boto3 = import_extra("boto3", "lake")
botocore = import_extra("botocore", "lake")
# Import this module now. Otherwise the first client imports it, and Python forbids that once the
# interpreter is exiting.
import_extra("boto3.s3.inject", "lake")

# The error codes for which a retry cannot help.
_REFUSALS = ("EntityTooLarge", "KeyTooLongError")


class S3Bucket:
    def __init__(self, url: SinkUrl) -> None:
        address = re.fullmatch(r"//([\w.-]+)(?:/(.*))?", url.rest, re.ASCII)
        if not address:
            raise BadInput(f"{url}: expected s3://BUCKET/PREFIX, with credentials set as for AWS")
        self._url, self._bucket = url, address[1]
        prefix = (address[2] or "").strip("/")
        self._prefix = prefix and f"{prefix}/"
        self._endpoint, self._region = url.take("endpoint"), url.take("region")
        url.finish()
        if self._endpoint and not re.fullmatch(r"https?://[^/@\s]+(/\S*)?", self._endpoint):
            raise BadInput(f"{url}: endpoint must be http://HOST:PORT or https://HOST:PORT")
        self._client: Any = None

    def read(self, key: str) -> bytes:
        with self._connected() as client:
            try:
                found = client.get_object(Bucket=self._bucket, Key=self._prefix + key)
            except client.exceptions.NoSuchKey:
                return b""
            return bytes(found["Body"].read())

    def write(self, key: str, data: bytes) -> None:
        with self._connected() as client:
            client.put_object(
                Bucket=self._bucket,
                Key=self._prefix + key,
                Body=data,
                ContentType="application/x-ndjson",
                # S3 Object Lock requires a checksum, and MD5 is the one that every server supports.
                ContentMD5=b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode(),
            )

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.close()

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        """Yield the client, and turn boto3's errors into `Unavailable` or `Refused`."""
        try:
            self._client = self._client or self._connect()
            yield self._client
        except botocore.exceptions.ClientError as error:
            refused = error.response.get("Error", {}).get("Code") in _REFUSALS
            raise (Refused if refused else Unavailable)(self._url.scrub(error)) from None
        except (botocore.exceptions.BotoCoreError, OSError, ValueError) as error:
            self.close()  # a client looks for credentials only once
            raise Unavailable(self._url.scrub(error)) from None

    def _connect(self) -> Any:
        config = botocore.config.Config(
            connect_timeout=5,
            read_timeout=15,
            retries={"total_max_attempts": 1},
            # Several S3-compatible servers refuse the checksums that AWS has since added.
            request_checksum_calculation="when_required",
        )
        session = boto3.Session(region_name=self._region)
        return session.client("s3", endpoint_url=self._endpoint, config=config)
