"""Uploads in parts, which any worker may send, to the object stores that offer them."""

import contextlib
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from fsspec.asyn import sync

from facetflow.errors import JobError
from facetflow.io.locations import Location
from facetflow.io.remote_files import call_s3, is_s3, s3_key
from facetflow.raster.arrays import JsonObject


class Upload(Protocol):
    def send(self, number: int, content: bytearray) -> str:
        """Send a part, counted from 1, and return its receipt. It may be sent again."""

    def complete(self, receipts: Sequence[str]) -> None:
        """Replace the file by the parts."""

    def abort(self) -> None: ...


def begin(file: Location) -> Upload | None:
    """Return None if the file's storage has no such uploads."""
    if is_s3(file):
        return _S3Upload(
            file, call_s3(file, "create_multipart_upload", Key=s3_key(file))["UploadId"]
        )
    if file.scheme in ("az", "abfs", "abfss"):
        return _AzureUpload(file, uuid.uuid4().hex)
    return None


def abort_unfinished(target: Location, group: Location) -> None:
    """Abort what killed jobs left of a target, or of files in its Zarr group. S3 bills for that.

    Call this only with the lease. Credentials that may not list uploads are no reason to fail.
    """
    if not is_s3(target):
        return
    key, inside = s3_key(target), f"{s3_key(group)}/"
    with contextlib.suppress(JobError, FileNotFoundError):
        for each in call_s3(target, "list_multipart_uploads", Prefix=key).get("Uploads", ()):
            if each["Key"] == key or each["Key"].startswith(inside):
                call_s3(
                    target, "abort_multipart_upload", Key=each["Key"], UploadId=each["UploadId"]
                )


@dataclass(frozen=True)
class _S3Upload:
    file: Location
    identifier: str

    def _call(self, method: str, **request: object) -> JsonObject:
        return call_s3(
            self.file, method, Key=s3_key(self.file), UploadId=self.identifier, **request
        )

    def send(self, number: int, content: bytearray) -> str:
        return str(self._call("upload_part", PartNumber=number, Body=content)["ETag"])

    def complete(self, receipts: Sequence[str]) -> None:
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(receipts, 1)]
        self._call("complete_multipart_upload", MultipartUpload={"Parts": parts})

    def abort(self) -> None:
        self._call("abort_multipart_upload")


@dataclass(frozen=True)
class _AzureUpload:
    """The blocks of a blob. Azure itself drops those that are left out of the next blob."""

    file: Location
    identifier: str

    def _call(self, method: str, *arguments: object) -> None:
        async def call() -> None:
            files = self.file.files
            container, path, _ = files.split_path(self.file.key)
            async with files.service_client.get_blob_client(container, path) as blob:
                await getattr(blob, method)(*arguments)

        self.file.with_retries(lambda: sync(self.file.files.loop, call))

    def send(self, number: int, content: bytearray) -> str:
        self._call("stage_block", block := f"{self.identifier}{number:05}", bytes(content))
        return block

    def complete(self, receipts: Sequence[str]) -> None:
        self._call("commit_block_list", list(receipts))

    def abort(self) -> None:
        """It has no request for that."""
