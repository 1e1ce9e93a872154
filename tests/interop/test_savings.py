"""Advice that comes true: real SDKs and frameworks over a mock API that caches and bills."""

import json

import pytest

from otel_koji_collector.cli import main
from tests.interop import savings_agents as agents
from tests.support.caching_api import served
from tests.support.wasteful_apps import CLAUDE, GPT, WASTE, App, follow

AGENTS = {
    "openai": (agents.openai_sdk, GPT),
    "anthropic": (agents.anthropic_sdk, CLAUDE),
    "langgraph": (agents.langgraph, GPT),
    "pydantic-ai": (agents.pydantic_ai_agent, CLAUDE),
}
# OpenAI caches without being asked.
CASES = [
    (agent, waste)
    for agent, (_, model) in AGENTS.items()
    for waste in WASTE
    if model == CLAUDE or waste != "no cache_control"
]
RUNS = 5


@pytest.fixture(scope="module")
def server():
    with served() as running:
        yield running


@pytest.fixture
def savings(tmp_path, capsys):
    def of_spans(body):
        (tmp_path / "spans.pb").write_bytes(body)
        capsys.readouterr()
        assert main(["savings", str(tmp_path / "spans.pb"), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return of_spans


@pytest.mark.parametrize(("name", "waste"), CASES)
def test_following_the_advice_lowers_the_bill_as_predicted(server, savings, name, waste):
    (agent, model), (planted, kind) = AGENTS[name], WASTE[waste]
    app = App(model, RUNS, **planted)
    body, bill = agents.record(agent, app, server)
    report = savings(body)
    assert report["cost_usd"] == pytest.approx(bill)
    (item,) = report["items"]
    assert item["kind"] == kind

    _, lower_bill = agents.record(agent, follow(app, item), server)
    print(f"{name}, {waste}: predicted {item['saving_usd'] / (bill - lower_bill):.1%} of the fall")
    assert bill - lower_bill == pytest.approx(item["saving_usd"], rel=0.2)


@pytest.mark.parametrize("name", AGENTS)
def test_an_agent_that_wastes_nothing_gets_no_advice_and_its_cost_is_explained(
    server, savings, name
):
    agent, model = AGENTS[name]
    report = savings(agents.record(agent, App(model, RUNS), server)[0])
    assert report["items"] == []
    kinds = {"system", "user", "assistant", "tool_definitions", "output"}
    assert {(source["kind"], source["name"]) for source in report["sources"]} == {
        *((kind, None) for kind in kinds),
        *(("tool_result", tool) for tool in ("search", "read")),
    }
