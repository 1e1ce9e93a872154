"""An agent whose waste can be planted, and a person who follows the advice word for word."""

import json
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from random import Random

CLAUDE, GPT = "claude-sonnet-4-6", "gpt-4.1"
_WORDS = re.findall(
    r"\w+",
    "order refund customer invoice policy shipping account warehouse always never check before "
    "the a of to and with when ask confirm delivery address payment escalate politely manager is",
)


def prose(seed, characters):
    chance, text = Random(seed), ""
    while len(text) < characters:
        text += " ".join(chance.choices(_WORDS, k=chance.randint(6, 16))).capitalize() + ". "
    return text[:characters].rpartition(" ")[0] + "."


@dataclass(frozen=True)
class App:
    """With its defaults it wastes nothing."""

    model: str = GPT
    runs: int = 8
    steps: str = "search read search"  # the tools that the model calls, a turn each
    pause: float = 20  # seconds between runs
    tool_seconds: float = 1
    system_size: int = 7000  # in characters, as the other sizes are
    question_size: int = 150
    result_size: int = 900
    read_size: int = 900
    cap: int | None = None  # of the results of `read`
    stamp: str | None = None  # a timestamp that is new in each "call" or each "run"
    stamp_at: float = 0  # how far into the system prompt it stands
    greets: bool = False  # the system prompt begins with the user's e-mail address
    shuffles: bool = False
    idle_tools: tuple[str, ...] = ()
    repeats: bool = False  # it sends its last request twice
    cache: str = "all"  # for Claude: "none", "shared" or "all"
    is_long_lived: bool = False

    def system(self, run, run_began, now):
        text = prose("system", self.system_size)
        if self.stamp:
            moment = datetime.fromtimestamp(now if self.stamp == "call" else run_began, UTC)
            at = int(len(text) * self.stamp_at)
            text = f"{text[:at]} The time is {moment:%Y-%m-%dT%H:%M:%S.%f}Z. {text[at:]}".strip()
        return f"You serve person{run}@example.com. {text}" if self.greets else text

    def question(self, run):
        return f"{prose(f'question {run}', self.question_size)} Use these tools: {self.steps}."

    def tools(self, seed):
        """Return each tool's name and description."""
        names = [*sorted(set(re.findall(r"\w+", self.steps))), *self.idle_tools]
        if self.shuffles:
            Random(seed).shuffle(names)
        return [(name, prose(name, 1200 if name in self.idle_tools else 200)) for name in names]

    def result(self, name, seed):
        size = self.read_size if name == "read" else self.result_size
        chance = Random(f"{name} {seed}")
        rows = [
            {"id": chance.getrandbits(24), "note": prose(chance.random(), 130)}
            for _ in range(max(size // 160, 1))
        ]
        return json.dumps(rows)[: self.cap if name == "read" else None]

    @property
    def mark(self):
        return {"type": "ephemeral"} | ({"ttl": "1h"} if self.is_long_lived else {})

    def request(self, system, history, seed):
        """Return the body of a request to this model's provider."""
        schema = {"type": "object", "properties": {"query": {"type": "string"}}}
        if not self.model.startswith("claude"):
            tools = [
                {
                    "type": "function",
                    "function": {"name": n, "description": d, "parameters": schema},
                }
                for n, d in self.tools(seed)
            ]
            messages = [{"role": "system", "content": system}, *history]
            body = {"model": self.model, "messages": messages} | ({"tools": tools} if tools else {})
            return body | ({"prompt_cache_retention": "24h"} if self.is_long_lived else {})
        tools = [{"name": n, "description": d, "input_schema": schema} for n, d in self.tools(seed)]
        block = {"type": "text", "text": system}
        block |= {} if self.cache == "none" else {"cache_control": self.mark}
        body = {"model": self.model, "max_tokens": 500, "system": [block], "messages": history}
        body |= {"tools": tools} if tools else {}
        return body | ({"cache_control": self.mark} if self.cache == "all" else {})

    def converse(self, run, send, use_tool, now):
        """Run the agent's loop. `send` takes a request's body and returns the reply's."""
        history, began = [{"role": "user", "content": self.question(run)}], now()
        while True:
            seed = f"{run} {len(history)}"
            request = self.request(self.system(run, began, now()), list(history), seed)
            reply = send(request)
            if "choices" in reply:
                message = reply["choices"][0]["message"]
                calls = [(c["id"], c["function"]["name"]) for c in message.get("tool_calls") or []]
                history.append(message)
                for id, name in calls:
                    result = use_tool(name, self.result(name, seed))
                    history.append({"role": "tool", "tool_call_id": id, "content": result})
            else:
                calls = [(b["id"], b["name"]) for b in reply["content"] if b["type"] == "tool_use"]
                results = [
                    {"type": "tool_result", "tool_use_id": id}
                    | {"content": use_tool(name, self.result(name, seed))}
                    for id, name in calls
                ]
                history.append({"role": "assistant", "content": reply["content"]})
                history.append({"role": "user", "content": results})
            if not calls:
                return send(request) if self.repeats else reply


def follow(app, item):
    """Return the app after the change that an item's remedy asks for."""
    remedy = item["remedy"]
    if "Move the timestamp" in remedy or "Move what changes" in remedy:
        app = replace(app, stamp=None, greets=False)
    if "order" in remedy and "tools" in remedy:
        app = replace(app, shuffles=False)
    if 'Put "cache_control"' in remedy:
        app = replace(app, cache="all" if "last message of each" in remedy else "shared")
        app = replace(app, is_long_lived=False)
    if "Remove cache_control" in remedy:
        app = replace(app, cache="none")
    if lifetime := re.search(r'Set .*"(5m|1h|24h)"', remedy):
        app = replace(app, is_long_lived=lifetime[1] != "5m")
    if cap := re.match(r"Cap each result of read\b.* at .* \(about ([\d,]+) characters", remedy):
        app = replace(app, cap=int(cap[1].replace(",", "")))
    if item["kind"] == "unused_tools":
        left = [name for name in app.idle_tools if name not in item["name"].split(", ")]
        app = replace(app, idle_tools=tuple(left))
    return replace(app, repeats=False) if "Keep the first answer" in remedy else app


IDLE = tuple(f"idle_{letter}" for letter in "abcdefgh")
# What is planted, and the kind of item that must come first.
WASTE = {
    "a timestamp in each call": ({"stamp": "call"}, "cache_prefix_changes"),
    "a timestamp in each run": ({"stamp": "run", "steps": "search"}, "cache_prefix_changes"),
    "shuffled tools": ({"shuffles": True, "steps": "search read a b c"}, "cache_prefix_changes"),
    "no cache_control": ({"cache": "none"}, "cache_not_used"),
    "pauses": ({"pause": 900, "steps": "search"}, "cache_expired"),
    "idle tools": ({"idle_tools": IDLE}, "unused_tools"),
    "a large result": ({"read_size": 30_000, "steps": "read search search"}, "large_tool_result"),
    "a repeated request": ({"repeats": True, "steps": "search"}, "repeated_call"),
}
