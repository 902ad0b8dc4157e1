import functools
import hashlib
import http.server
import threading

import pandas as pd
import pytest
from support import dataset

import frailtymodels as fm
from frailtymodels.datasets import _hdfail


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("bladder1", 294),
        ("drs", 394),
        ("kidney", 76),
        ("rats", 300),
        ("cgd", 203),
        ("lung", 228),
        ("gbsg", 686),
        ("rotterdam", 2982),
        ("hdfail", 52_422),
    ],
)
def test_description_covers_the_data(name, rows):
    data, text = dataset(name), getattr(fm.datasets, name).DESCR
    assert len(data) == rows and f"{rows:,}" in text
    assert all(f"\n{word}" in text for word in [*data.columns, "Source:", "Citation:", "Licence:"])


def test_retinopathy_is_the_papers(drs):
    assert (drs.status.sum(), round(drs.time.sum(), 2)) == (155, 14018.24)
    assert ((drs.laser_type == "xenon").sum(), (drs.diabetes_type == "juvenile").sum()) == (
        200,
        228,
    )


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a made-up file on loopback, in the real one's place."""
    import rdata

    (folder := tmp_path / "served").mkdir()
    (file := folder / "hdfail.rda").write_bytes(b"made up")
    frame = pd.DataFrame(
        {
            "serial": ["s"],
            "model": ["m"],
            "time": 1.0,
            "status": 1,
            "temp": 20,
            "rsc": 0,
            "rer": 0,
            "psc": 0,
        }
    )
    monkeypatch.setattr(rdata, "read_rda", lambda path, **options: {"hdfail": frame})
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr(_hdfail, "_URL", f"http://127.0.0.1:{httpd.server_port}/hdfail.rda")
        monkeypatch.setattr(_hdfail, "_SHA256", hashlib.sha256(b"made up").hexdigest())
        monkeypatch.setenv("FRAILTYMODELS_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield file
        httpd.shutdown()


def test_download_happens_once(server):
    first = fm.datasets.hdfail.load()
    server.unlink()
    assert fm.datasets.hdfail.load().equals(first) and len(first) == 1


def test_wrong_file_is_refused_and_not_cached(server, tmp_path):
    server.write_bytes(b"tampered")
    for path in (None, server):
        with pytest.raises(ValueError, match=r"hash differs\..* Fetch http"):
            fm.datasets.hdfail.load(path)
    assert not list((tmp_path / "cache").iterdir())


def test_failed_download_says_what_to_fetch_and_where_to_put_it(server):
    server.unlink()
    with pytest.raises(OSError, match=r"Fetch http.*put it at .*cache.hdfail\.rda"):
        fm.datasets.hdfail.load()
