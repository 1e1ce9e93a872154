"""A mock model API that caches and bills prompts as OpenAI and Anthropic document.

It shares no code with the product, and has its own tokenizer and prices. Both providers read the
tools, then the system prompt, then the messages.

OpenAI caches every prompt of 1,024 tokens or more, and reads the longest known prefix in steps of
128 tokens. A prefix lasts 5 minutes from its last use, or 30 minutes with extended retention.

Anthropic writes only at blocks that have `cache_control`, and reads what an earlier request wrote
at such a block or at one of the 20 before it. A prefix lasts 5 minutes from its last use, or an
hour on request. Writes cost 1.25 or 2 times the input price, and reads a tenth of it.
"""

import hashlib
import json
import re
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

# Dollars a million tokens: input, read from the cache, output. Then the shortest cached prefix.
MODELS = {
    "gpt-4o": (2.5, 1.25, 10, 1024),
    "gpt-4.1": (2, 0.5, 8, 1024),
    "claude-sonnet-4-6": (3, 0.3, 15, 1024),
    "claude-haiku-4-5": (1, 0.1, 5, 4096),
}
_TOKEN = re.compile(r" ?[A-Za-z]{1,6}| ?\d{1,3}| ?[^\sA-Za-z\d]{1,3}|\s+")
_STEPS = re.compile(r"Use these tools: ([\w +]*)\.")
_LOOKBACK = 20


def tokens_of(text):
    return _TOKEN.findall(text)


class CachingApi:
    """The model calls the tools that the question lists, one a turn, and then answers."""

    def __init__(self, now=time.time):
        self.now = now
        self.bill = 0.0
        self._expiry = {}
        self._calls = 0

    def openai(self, request):
        base, cached_price, output_price, minimum = MODELS[request["model"]]
        blocks = [json.dumps(tool) for tool in request.get("tools") or []]
        for message in request["messages"]:
            calls = [call["function"] for call in message.get("tool_calls") or []]
            said = _text(message.get("content")) + "".join(
                c["name"] + c["arguments"] for c in calls
            )
            blocks.append(f"<{message['role']}>{said}")
        tokens = [token for block in blocks for token in tokens_of(block)]
        lifetime = 1800 if request.get("prompt_cache_retention") == "24h" else 300
        digest, read = hashlib.sha256(request["model"].encode()), 0
        for end in range(128, len(tokens) + 1, 128):
            digest.update("\0".join(tokens[end - 128 : end]).encode())
            if end >= minimum:
                read = end if self._expiry.get(digest.digest(), 0) >= self.now() else read
                self._expiry[digest.digest()] = self.now() + lifetime
        turn = sum(message["role"] == "assistant" for message in request["messages"])
        text, calls, output = self._answer(blocks, turn)
        self.bill += ((len(tokens) - read) * base + read * cached_price) / 1e6
        self.bill += output * output_price / 1e6
        message = {"role": "assistant", "content": text}
        if calls:
            message["tool_calls"] = [
                {"id": id, "type": "function", "function": {"name": n, "arguments": json.dumps(a)}}
                for id, n, a in calls
            ]
        finish = "tool_calls" if calls else "stop"
        return {
            "id": f"chatcmpl-{self._calls}",
            "object": "chat.completion",
            "created": int(self.now()),
            "model": request["model"],
            "choices": [{"index": 0, "message": message, "finish_reason": finish}],
            "usage": {
                "prompt_tokens": len(tokens),
                "completion_tokens": output,
                "total_tokens": len(tokens) + output,
                "prompt_tokens_details": {"cached_tokens": read},
            },
        }

    def anthropic(self, request):
        base, cached_price, output_price, minimum = MODELS[request["model"]]
        blocks = [*(request.get("tools") or []), *_blocks(request.get("system"))]
        blocks += [block for m in request["messages"] for block in _blocks(m["content"])]
        marks = {at: b["cache_control"] for at, b in enumerate(blocks) if b.get("cache_control")}
        if request.get("cache_control"):
            marks[len(blocks) - 1] = request["cache_control"]
        assert len(marks) <= 4
        texts, ends, keys = [_block_text(block) for block in blocks], [], []
        digest = hashlib.sha256(request["model"].encode())
        for text in texts:
            digest.update(text.encode() + b"\0")
            keys.append(digest.digest())
            ends.append(len(tokens_of(text)) + 2 + (ends[-1] if ends else 0))
        marks = {at: mark for at, mark in marks.items() if ends[at] >= minimum}
        read, written = 0, {"5m": 0, "1h": 0}
        for at in {n for mark in marks for n in range(max(mark - _LOOKBACK, 0), mark + 1)}:
            if self._expiry.get(keys[at], 0) >= self.now():
                read = max(read, ends[at])
        covered = read
        for at, mark in sorted(marks.items()):
            ttl = mark.get("ttl") or "5m"
            written[ttl] += max(ends[at] - covered, 0)
            covered = max(covered, ends[at])
            self._expiry[keys[at]] = self.now() + (3600 if ttl == "1h" else 300)
        turn = sum(message["role"] == "assistant" for message in request["messages"])
        text, calls, output = self._answer(texts, turn)
        plain = ends[-1] - covered
        self.bill += (plain + 1.25 * written["5m"] + 2 * written["1h"]) * base / 1e6
        self.bill += (read * cached_price + output * output_price) / 1e6
        uses = [{"type": "tool_use", "id": id, "name": n, "input": a} for id, n, a in calls]
        return {
            "id": f"msg_{self._calls}",
            "type": "message",
            "role": "assistant",
            "model": request["model"],
            "content": uses or [{"type": "text", "text": text}],
            "stop_reason": "tool_use" if calls else "end_turn",
            "usage": {
                "input_tokens": plain,
                "output_tokens": output,
                "cache_read_input_tokens": read,
                "cache_creation_input_tokens": covered - read,
                "cache_creation": {
                    f"ephemeral_{ttl}_input_tokens": n for ttl, n in written.items()
                },
            },
        }

    def _answer(self, texts, turn):
        """Return the text, the tool calls and the output tokens. `a+b` calls two tools at once."""
        self._calls += 1
        steps = next((found[1].split() for text in texts if (found := _STEPS.search(text))), [])
        if turn >= len(steps):
            text = "Here is what I found. " * 8
            return text, [], len(tokens_of(text))
        calls = [
            (f"call_{self._calls}_{n}", name, {"query": f"step {turn}"})
            for n, name in enumerate(steps[turn].split("+"))
        ]
        return None, calls, sum(len(tokens_of(name + json.dumps(a))) for _, name, a in calls)


def _blocks(content):
    return [{"type": "text", "text": content}] if isinstance(content, str) else content or []


def _text(content):
    return "".join(block.get("text", "") for block in _blocks(content))


def _block_text(block):
    if block.get("type") == "tool_use":
        return block["name"] + json.dumps(block["input"])
    if block.get("type") in ("text", "tool_result"):
        return block.get("text") or _text(block.get("content"))
    return json.dumps({key: value for key, value in block.items() if key != "cache_control"})


@contextmanager
def served():
    """Yield a server on loopback. Set its `api`, and send requests to its `url`."""

    class Handler(BaseHTTPRequestHandler):
        disable_nagle_algorithm = True

        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            answer = server.api.anthropic if "/messages" in self.path else server.api.openai
            body = json.dumps(answer(request)).encode()
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
