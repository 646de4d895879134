"""Choosing the blob store from the settings."""

from dataclasses import replace

from hold.backends.blob_stores.disk import DiskStore
from hold.backends.blob_stores.signed_urls import UrlSigner
from hold.backends.blob_stores.store import BlobStore
from hold.base.clock import Clock
from hold.protocol.identity.keyfiles import derive_secret
from hold.protocol.repo.keys import PrivateKey
from hold.settings import Settings


def make_signer(settings: Settings, key: PrivateKey, clock: Clock) -> UrlSigner:
    return UrlSigner(derive_secret(key, "signed URLs"), settings.server.url, clock)


def make_store(settings: Settings, signer: UrlSigner, clock: Clock) -> BlobStore:
    storage = settings.storage
    if storage.bucket is None:
        return DiskStore(settings.blob_dir, signer, clock)
    # Imported here, because botocore slows every start.
    from hold.backends.blob_stores.s3 import S3Store
    from hold.backends.blob_stores.s3_options import S3Options

    options = S3Options(
        bucket=storage.bucket,
        region=storage.region,
        endpoint=storage.endpoint,
        public_endpoint=storage.public_endpoint,
        pull_zone=storage.pull_zone,
        access_key=storage.access_key.get_secret_value() if storage.access_key else None,
        secret_key=storage.secret_key.get_secret_value() if storage.secret_key else None,
        addressing_style=storage.addressing_style,
        keep_versions=storage.keep_versions,
        uploads_pass_through=storage.takes_parts_itself,
        downloads_pass_through=storage.is_served_by_the_hold,
    )
    if options.downloads_pass_through:
        # A download keeps its connection for as long as its client takes, so slow clients could use up any limit.
        options = replace(options, connections=0)
    return S3Store(options, signer, clock)
