"""The `koji.*` span attributes. They are a wire contract: see docs/attributes.md."""

# On the root of a run.
PIPELINE_NAME = "koji.pipeline.name"
# The id of the stage span whose error ended the run, or "" for an error outside every stage.
FAILED_STAGE = "koji.pipeline.failed_stage"
CANCELLED = "koji.cancelled"  # its generator was closed before it had finished
RUN_OUTCOME = "koji.run.outcome"  # TraceLLM's status, in place of the inferred one

# On the root, and repeated on each stage so that a run keeps its identity when the root is lost.
RUN_KEY = "koji.run.key"
RUN_CATALOG = "koji.run.catalog"  # a list of names, KOJI_CATALOG or NO_CATALOG
RUN_PLAN = "koji.run.plan"
AGENT_ID = "koji.agent.id"
AGENT_VERSION = "koji.agent.version"
REQUEST_ID = "koji.request.id"
LABEL_PREFIX = "koji.label."
KOJI_CATALOG = "koji"
NO_CATALOG = "none"

# On a stage.
RUN_ID = "koji.run.id"  # the span id of the run's root, in hex
STAGE_NAME = "koji.stage.name"
STAGE_SUMMARY = "koji.stage.summary"  # a JSON object
STAGE_SKIP_REASON = "koji.stage.skip_reason"

# On a call or any span above it.
ROUTING_RULE = "koji.routing.rule"
EPISODE_ID = "koji.episode.id"

# On a span of its own, which scores the run that it names.
SCORE_TARGET = "koji.score.target"
SCORE_VALUE = "koji.score.value"
SCORE_BY = "koji.score.by"

# Written by otel-koji.
PII = "koji.pii"
ENVELOPE = "koji.envelope"  # an imported envelope line, whole
READ_PREFIX = "koji.read."  # then a fact that was only in content, now masked or dropped
LOG = "koji.log"  # marks a span that stands for a log record, which is its one event
# On a span or log record that was moved to the trace of its session: the trace id that it came
# with, or "" for none; and a digest of the id of the prompt that it answers.
ORIGINAL_TRACE_ID = "koji.original_trace_id"
PROMPT_ID = "koji.prompt.id"
FORWARDED_TRACE_ID = "koji.trace_id"
FORWARDED_STAGE = "koji.stage"
FORWARDED_COST = "koji.cost_usd"
FORWARDED_STAGE_COST = "koji.stage.cost_usd"
FORWARDED_RUN_COST = "koji.run.cost_usd"
