"""What a failure of Kafka looks like to a client, and its cause in words."""

import ssl
from collections.abc import Iterator

from aiokafka import errors

from bupu_transport.settings import KafkaSettings

OUTAGE_ERRORS = (errors.KafkaError, OSError, TimeoutError)


def describe(error: BaseException) -> str:
    *_, cause = _causes(error)
    if any(isinstance(part, TimeoutError) for part in _causes(error)):
        return "no answer in time"
    return str(cause) or type(cause).__name__


def is_caused_by(error: BaseException, *kinds: type[BaseException]) -> bool:
    """aiokafka wraps many errors in a general one."""
    return any(isinstance(cause, kinds) for cause in _causes(error))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def describe_refusal(error: BaseException, settings: KafkaSettings) -> str:
    """Why a new connection to a broker failed."""
    if isinstance(error, errors.SaslAuthenticationFailed | errors.AuthenticationFailedError):
        if settings.token_provider:
            return "it rejected the OAuth token; check the token's claims, and BUPU_KAFKA_OAUTH_EXTENSIONS"
        return f"it refused the password of user {settings.username!r}"
    if isinstance(error, errors.UnsupportedSaslMechanismError):
        return f"it does not offer the SASL mechanism {settings.sasl_mechanism}; see BUPU_KAFKA_SASL_MECHANISM"
    if isinstance(error, errors.IllegalSaslStateError):
        return "it expects no SASL login on this port; check that the TLS and SASL settings match the listener"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its TLS certificate is not trusted ({error.verify_message}); see BUPU_KAFKA_CA_FILE"
    if isinstance(error, ConnectionRefusedError):
        return "nothing is listening there"
    if isinstance(error, errors.KafkaConnectionError | ConnectionError | ssl.SSLError):
        return "it closed the connection; check that the TLS and SASL settings match the listener"
    return describe(error)
