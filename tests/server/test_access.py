import pytest

from tests.support.collector import Collector
from tests.support.commands import assert_usage_error, tokenweir

READS = ("/", "/quotas", "/v1/report", "/v1/report.csv")
WRITES = ("/v1/events/batch", "/v1/tip", "/api/track", "/api/sdk/customer")


def bearer(key):
    return {"authorization": f"Bearer {key}"}


def test_writing_and_reading_have_separate_keys():
    with Collector(TOKENWEIR_API_KEY="worker", TOKENWEIR_READ_KEY="reader") as collector:
        http = collector.http
        for headers in ({}, bearer("reader"), {"authorization": "Bearer"}):
            assert {http.post(path, json={}, headers=headers).status_code for path in WRITES} == {401}
        for options in ({}, {"headers": bearer("worker")}, {"auth": ("x", "worker")}):
            assert {http.get(path, **options).status_code for path in READS} == {401}
        assert collector.post(headers=bearer("worker")).status_code == 200
        for options in ({"headers": bearer("reader")}, {"auth": ("anyone", "reader")}):
            assert {http.get(path, **options).status_code for path in READS} == {200}
        assert http.get("/health").status_code == 200


def test_with_only_an_ingest_key_a_password_for_reading_is_made_up():
    with Collector(TOKENWEIR_API_KEY="worker") as collector:
        password = collector.process.stdout.readline().split()[1]
        assert [collector.http.get("/", auth=auth).status_code for auth in (None, ("x", password))] == [401, 200]


def test_another_site_s_page_can_neither_read_nor_write_a_keyless_collector(collector):
    http = collector.http
    for headers in ({"host": "rebound.example"}, {"origin": "http://other.example"}, {"sec-fetch-site": "same-site"}):
        assert {
            collector.post(headers=headers).status_code,
            *(http.get(p, headers=headers).status_code for p in READS),
        } == {403}
    assert (
        http.post("/v1/events/batch", content='{"events": []}', headers={"content-type": "text/plain"}).status_code
        == 415
    )
    link = http.get("/", headers={"sec-fetch-site": "cross-site", "sec-fetch-dest": "document"})
    assert (link.status_code, "frame-ancestors 'none'" in link.headers["content-security-policy"]) == (200, True)


@pytest.mark.parametrize("keys", [{}, {"TOKENWEIR_API_KEY": "a"}, {"TOKENWEIR_READ_KEY": "b"}])
def test_it_will_not_listen_beyond_loopback_without_both_keys(keys):
    assert_usage_error(tokenweir("serve", "--host", "0.0.0.0", **keys), "set both")


def test_the_two_keys_must_differ():
    assert_usage_error(tokenweir("serve", TOKENWEIR_API_KEY="a", TOKENWEIR_READ_KEY="a"), "must differ")
