import pytest
from opentelemetry.sdk.trace import TracerProvider

from otel_koji import KojiSpanProcessor


@pytest.fixture
def attach():
    providers = []

    def attach(*sinks, **options):
        providers.append(provider := TracerProvider(shutdown_on_exit=False))
        provider.add_span_processor(processor := KojiSpanProcessor(sinks, **options))
        return provider.get_tracer("test"), processor

    yield attach
    for provider in providers:
        provider.shutdown()
