"""Give GDAL the endpoint and the credentials with which s3fs reaches a bucket."""

from urllib.parse import urlsplit

from fsspec.asyn import sync

from facetflow.io.locations import Location

# With any other of its options, s3fs itself fetches the bytes, which is slower.
OPTIONS = {"anon", "key", "secret", "token", "profile", "endpoint_url", "requester_pays"}
OPTIONS |= {"client_kwargs", "use_listings_cache", "skip_instance_cache"}
CLIENT_OPTIONS = {"endpoint_url", "region_name"}


def suits_gdal(location: Location) -> bool:
    """Return whether a location is on S3, with options that GDAL has too."""
    options = location.options
    are_known = (
        set(options) <= OPTIONS and set(options.get("client_kwargs") or ()) <= CLIENT_OPTIONS
    )
    return location.scheme == "s3" and not location.mount and are_known


def settings(location: Location) -> dict[str, str]:
    files = location.files
    endpoint, region = urlsplit(files.s3.meta.endpoint_url), files.s3.meta.region_name
    is_amazon = endpoint.netloc.endswith(".amazonaws.com")
    found = {
        "AWS_S3_ENDPOINT": endpoint.netloc + endpoint.path.rstrip("/"),
        "AWS_HTTPS": "YES" if endpoint.scheme == "https" else "NO",
        "AWS_REGION": region if region and region != "aws-global" else "us-east-1",
        "AWS_NO_SIGN_REQUEST": "YES" if files.anon else "NO",
        "AWS_REQUEST_PAYER": "requester" if files.req_kw else "",
    }
    if not is_amazon:
        found["AWS_VIRTUAL_HOSTING"] = "FALSE"
    if certificates := files.session.get_config_variable("ca_bundle"):
        found["GDAL_CURL_CA_BUNDLE"] = certificates
    if files.anon:
        return found
    key, secret, token = files.key, files.secret, files.token
    if not key and (credentials := sync(files.loop, files.session.get_credentials)):
        key, secret, token = sync(files.loop, credentials.get_frozen_credentials)[:3]
    keys = {"AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": secret, "AWS_SESSION_TOKEN": token}
    return found | {name: value or "" for name, value in keys.items()}
