"""Against an S3 server on 127.0.0.1, which no request leaves."""

import logging
import os

import fsspec
import pytest
import xarray as xr

from tests.fixtures.models import assert_same_model
from tests.reference import example
from xsupcp import ConvergenceWarning, load
from xsupcp.storage.place import place_at

DA, DESIGN = example(30, (5, 4), rank=2)
SECRET = "dummy-secret"


@pytest.fixture(scope="module")
def options():
    """The `storage_options` of a server with one bucket."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.upper().startswith("AWS_") or name.upper().endswith("_PROXY"):
                patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
            patch.setenv(name, os.devnull)
        patch.setattr(logging.getLogger("werkzeug"), "disabled", True)
        from moto.server import ThreadedMotoServer

        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        try:
            endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
            # A call that lost its options would come here too.
            patch.setenv("AWS_ENDPOINT_URL", endpoint)
            patch.setenv("AWS_ACCESS_KEY_ID", "dummy-key")
            patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
            patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
            given = {"key": "dummy-key", "secret": SECRET, "endpoint_url": endpoint}
            fsspec.filesystem("s3", **given).mkdir("bucket")
            yield given
        finally:
            server.stop()


@pytest.fixture(scope="module")
def model():
    return DA.supcp.fit(DESIGN, "sample", 2, n_starts=1)


def test_fit_resume_save_and_load(options):
    remote = {"storage_options": options}
    DA.rename("x").chunk(sample=15).to_zarr("s3://bucket/data.zarr", zarr_format=2, **remote)
    data = xr.open_zarr("s3://bucket/data.zarr", **remote)["x"]

    def fit(da, **more):
        return da.supcp.fit(DESIGN, "sample", 2, method="em", n_starts=1, tol=0, **more)

    with pytest.warns(ConvergenceWarning):
        whole = fit(DA, max_iter=3)
    with pytest.warns(ConvergenceWarning):
        fit(data, max_iter=2, checkpoint="s3://bucket/fit.npz", **remote)
    with pytest.warns(ConvergenceWarning):
        resumed = fit(data, max_iter=3, checkpoint="s3://bucket/fit.npz", **remote)
    xr.testing.assert_allclose(resumed.history, whole.history)
    assert resumed.n_passes < whole.n_passes

    resumed.save("s3://bucket/m.zarr", **remote)
    assert_same_model(load("s3://bucket/m.zarr", **remote), resumed)
    plain = xr.open_zarr("s3://bucket/m.zarr", **remote)
    assert (plain["scores"].values == resumed.scores.values).all()
    paths = fsspec.filesystem("s3", **options).find("bucket")
    assert [path for path in paths if "undo" in path] == []


def test_a_cached_listing_hides_nothing(options, model):
    url, remote = "s3://bucket/cached/m.nc", {"storage_options": options}
    model.save(url, **remote)
    model.save(url, overwrite=True, **remote)
    assert fsspec.filesystem("s3", **options).ls("bucket/cached") == ["bucket/cached/m.nc"]
    other = fsspec.filesystem("s3", skip_instance_cache=True, **options)
    other.cp_file(url, "bucket/cached/copy.nc")
    assert_same_model(load("s3://bucket/cached/copy.nc", **remote), model)


def test_one_failure_among_requests_made_together_is_undone(options, monkeypatch):
    fs, old = fsspec.filesystem("s3", **options), {"bucket/undone/a/0": b"old"}
    fs.pipe(old)
    real = type(fs)._call_s3

    async def call(self, method, *args, **kwargs):
        if method == "put_object" and kwargs["Key"] == "undone/a/2":
            raise PermissionError(SECRET)
        return await real(self, method, *args, **kwargs)

    def write():
        with place_at("s3://bucket/undone", "path", options).replacing() as draft:
            (draft / "a").mkdir(parents=True)
            for name in "0123":
                (draft / "a" / name).write_bytes(b"new")

    monkeypatch.setattr(type(fs), "_call_s3", call)
    with pytest.raises(PermissionError, match=r"\(PermissionError: \*\*\*\)"):
        write()
    assert fs.cat(fs.find("bucket/undone")) == old


def test_a_missing_bucket_fails_and_is_not_made(options, model):
    with pytest.raises(FileNotFoundError, match="Cannot write 's3://absent/c'"):
        DA.supcp.fit(DESIGN, "sample", 1, checkpoint="s3://absent/c", storage_options=options)
    with pytest.raises(FileNotFoundError, match="Cannot write"):
        model.save("s3://absent/m.nc", storage_options=options)
    assert fsspec.filesystem("s3", **options).ls("", refresh=True) == ["bucket"]
