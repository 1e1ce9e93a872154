"""A LangGraph app that triages a support ticket. It has no tracing code; see README.md."""

import json
import os
import sys
from typing import Any, TypedDict

from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from langgraph.graph import END, START, StateGraph
from pydantic import SecretStr

TICKET = "My delivery has not come yet.\nOrder number: A-1002"
ORDERS = {"A-1001": "was delivered on Monday", "A-1002": "left the warehouse this morning"}

if not os.environ.get("OPENAI_BASE_URL"):
    sys.exit("Set OPENAI_BASE_URL; `python -m examples.stand_in_model` serves one locally.")

model = ChatOpenAI(
    model=os.environ.get("TICKET_MODEL", "gpt-4o-mini"),
    base_url=os.environ["OPENAI_BASE_URL"],
    api_key=SecretStr(os.environ.get("OPENAI_API_KEY") or "none"),
    model_kwargs={"response_format": {"type": "json_object"}},
)


class Ticket(TypedDict, total=False):
    text: str
    topic: str | None
    finding: str
    reply: str


def ask(name: str, meaning: str, text: str) -> Any:
    prompt = f"Answer as a JSON object with this key, or null:\n- {name}: {meaning}\nText:\n{text}"
    return json.loads(model.invoke(prompt).text).get(name)


@tool
def order_status(order: str) -> str:
    """Where an order is now."""
    return f"Order {order} {ORDERS.get(order, 'is not in our records')}."


def triage(state: Ticket) -> Ticket:
    return {"topic": ask("topic", "the subject (one of: delivery, refund)", state["text"])}


def look_up(state: Ticket) -> Ticket:
    order = ask("order_number", "the order's reference", state["text"])
    return {"finding": order_status.invoke(str(order)) if order else "Which order is it?"}


def reply(state: Ticket) -> Ticket:
    return {"reply": f"Thank you for writing. {state.get('finding', 'We will be in touch.')}"}


def after_triage(state: Ticket) -> str:
    return "look_up" if state["topic"] == "delivery" else "reply"


graph = StateGraph(Ticket)
for node in (triage, look_up, reply):
    graph.add_node(node)
graph.add_edge(START, "triage")
graph.add_conditional_edges("triage", after_triage)
graph.add_edge("look_up", "reply")
graph.add_edge("reply", END)

if __name__ == "__main__":
    text = sys.argv[1] if len(sys.argv) > 1 else TICKET
    print(graph.compile(name="support").invoke({"text": text})["reply"])
