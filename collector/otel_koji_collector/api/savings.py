from otel_koji_collector.api.routing import Route

routes: list[Route] = []
