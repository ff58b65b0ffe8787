"""Tokens and their settings. tests/cluster/test_secured_cluster.py has the logins."""

import asyncio

import pytest
from structlog.testing import capture_logs

from bupu_schemas.errors import InputError
from bupu_transport import KafkaSettings
from bupu_transport.oauth import TokenError
from tests.support.token_endpoint import TokenEndpoint


@pytest.fixture
def endpoint():
    with TokenEndpoint() as server:
        yield server


@pytest.fixture
def tokens(monkeypatch):
    def make(**settings):
        monkeypatch.setenv("BUPU_KAFKA_SASL_MECHANISM", "oauthbearer")
        for name, value in settings.items():
            monkeypatch.setenv(f"BUPU_KAFKA_OAUTH_{name}", str(value))
        kafka = KafkaSettings.from_environment()
        assert "horse" not in repr(kafka)
        return kafka.token_provider

    return make


async def test_connections_share_one_token(endpoint, tokens):
    source = tokens(**endpoint.settings("ops"), EXTENSIONS="logicalCluster=lkc-1, identityPoolId=pool-2")
    assert len({*await asyncio.gather(*(source.token() for _ in range(5))), await source.token()}) == 1
    assert len(endpoint.granted) == 1
    assert source.extensions() == {"logicalCluster": "lkc-1", "identityPoolId": "pool-2"}


async def test_a_token_is_renewed(endpoint, tokens):
    endpoint.lifetime = 2
    source = tokens(**endpoint.settings("ops"))
    first = await source.token()
    while await source.token() == first:
        await asyncio.sleep(0.05)
    assert len(endpoint.granted) == 2


async def test_a_failed_renewal_is_logged_while_the_old_token_serves(endpoint, tokens):
    endpoint.lifetime = 6
    source = tokens(**endpoint.settings("ops"))
    first, endpoint.status = await source.token(), 503
    with capture_logs() as logs:
        while not logs:
            assert await source.token() == first
            await asyncio.sleep(0.05)
    assert "cannot renew" in logs[0]["event"] and "HTTP 503" in logs[0]["cause"]
    assert "horse" not in str(logs) and first not in str(logs)


@pytest.mark.parametrize(
    ("url", "proxy", "host"),
    [
        ("http://login.invalid/token?key=horse", "", "login.invalid"),
        ("http://127.0.0.1.invalid/token", "", "127.0.0.1.invalid"),
        ("http://localhost/token", "http://ops:horse@proxy.invalid:3128", "proxy.invalid"),
        ("https://login.invalid/token", "", None),
        ("http://localhost/token", "", None),
        ("http://[::1]:8080/token", "", None),
    ],
)
def test_a_secret_over_plain_http_is_refused_beyond_loopback(tokens, monkeypatch, url, proxy, host):
    """No token is asked for, so nothing is contacted."""
    monkeypatch.setenv("http_proxy", proxy)
    monkeypatch.setenv("no_proxy", "")
    if host is None:
        assert tokens(TOKEN_URL=url, CLIENT_ID="ops", CLIENT_SECRET="horse")
        return
    with pytest.raises(InputError, match=f"unencrypted to {host}; use https://") as refused:
        tokens(TOKEN_URL=url, CLIENT_ID="ops", CLIENT_SECRET="horse")
    assert "horse" not in str(refused.value)


@pytest.mark.parametrize("status", [200, 500])
@pytest.mark.parametrize(
    ("padding", "cause"), [((100_000, 0), "more than 1,000,000 bytes"), ((1, 0.05), "no answer in time")]
)
async def test_an_answer_that_never_ends_is_refused(endpoint, tokens, monkeypatch, status, padding, cause):
    monkeypatch.setenv("BUPU_KAFKA_DEADLINE", "1" if "time" in cause else "60")
    endpoint.status, endpoint.padding = status, padding
    with pytest.raises(TokenError, match=cause):
        await tokens(**endpoint.settings("ops")).token()


async def test_a_redirect_is_not_followed(endpoint, tokens):
    endpoint.status = 302
    with pytest.raises(TokenError, match="answered HTTP 302; check BUPU_KAFKA_OAUTH_TOKEN_URL"):
        await tokens(**endpoint.settings("ops")).token()


async def test_a_token_file_is_read_at_each_login(tokens, tmp_path):
    source = tokens(TOKEN_FILE=(path := tmp_path / "token"))
    with pytest.raises(TokenError, match="cannot read"):
        await source.token()
    for token in ("first", "second"):
        path.write_text(f"{token}\n")
        assert await source.token() == token
    for text in ("two tokens", "x" * 1_000_001):
        path.write_text(text)
        with pytest.raises(TokenError, match="one token and nothing else"):
            await source.token()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"TOKEN_URL": ""}, "needs either"),
        ({"TOKEN_FILE": "token"}, "not both"),
        ({"TOKEN_URL": "127.0.0.1/token"}, "must be https://"),
        ({"TOKEN_URL": "http://ops:horse@127.0.0.1/token"}, "no password"),
        ({"CLIENT_SECRET": ""}, "needs BUPU_KAFKA_OAUTH_CLIENT_ID and"),
        ({"CLIENT_SECRET": "", "CLIENT_SECRET_FILE": "missing"}, "cannot read missing"),
        ({"EXTENSIONS": "logicalCluster"}, "must be like"),
    ],
)
def test_a_wrong_setting_is_named(endpoint, tokens, changes, cause):
    with pytest.raises(InputError, match=cause) as refused:
        tokens(**endpoint.settings("ops") | changes)
    assert "horse" not in str(refused.value)
