"""moto's S3 server on loopback, with made-up credentials and no metadata look-up."""

import os
import sys
import uuid
from contextlib import contextmanager
from unittest.mock import patch

from tests.support.tools import background, free_port


def settings(endpoint):
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": "made-up-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "127.0.0.1",
    }


class S3:
    def __init__(self, url):
        import boto3

        self.url, self.client = url, boto3.Session().client("s3")

    def bucket(self, **options):
        self.client.create_bucket(Bucket=(name := f"b{uuid.uuid4().hex}"), **options)
        return name

    def keys(self, bucket):
        """Of every version."""
        found = self.client.list_object_versions(Bucket=bucket)
        return [each["Key"] for each in found.get("Versions", ())]

    def freeze(self, bucket, key):
        source = {"Bucket": bucket, "Key": key}
        self.client.copy_object(**source, CopySource=source, StorageClass="GLACIER")

    def thaw(self, bucket, key):
        self.client.restore_object(Bucket=bucket, Key=key, RestoreRequest={"Days": 1})


@contextmanager
def s3_server():
    """Until it ends, this process and its children know no other S3."""
    url = f"http://127.0.0.1:{(port := free_port())}"
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    others = {key: value for key, value in os.environ.items() if not key.startswith("AWS_")}
    with patch.dict(os.environ, others | settings(url), clear=True), background(command, port=port):
        yield S3(url)
