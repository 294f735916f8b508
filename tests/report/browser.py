"""Headless Chromium, driven over the DevTools pipe."""

import base64
import json
import os
import select
import subprocess
from contextlib import contextmanager
from itertools import count
from pathlib import Path

FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--window-size=1300,900",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PATIENCE = 120
SETTLE = """new Promise((done) => {
  const look = () => document.body.ariaBusy === "true" && !window.failed
    ? setTimeout(look, 20) : done();
  requestAnimationFrame(() => setTimeout(look));
})"""
WATCH = "onerror = onunhandledrejection = () => { window.failed = true; };"


@contextmanager
def chromium(program, profile):
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [program, *FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * as_root]
    # Chromium reads commands from descriptor 3 and answers on 4.
    shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*shell, *command], **pipes) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()


class Browser:
    """One page at a time. `events` holds what has happened since it was opened."""

    def __init__(self, process):
        self._process, self._ids, self._unread = process, count(1), b""
        self._session, self.events = None, []
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", flatten=True, **target)["sessionId"]
        for domain in ("Page", "Runtime", "Network", "Log"):
            self.send(f"{domain}.enable")

    def open(self, path, *, policy=True, first=""):
        """`policy=False` lifts the page's Content-Security-Policy; `first` runs before it."""
        self.send("Page.setBypassCSP", enabled=not policy)
        script = self.send("Page.addScriptToEvaluateOnNewDocument", source=WATCH + first)
        self.events.clear()
        self.send("Page.navigate", url=Path(path).as_uri())
        while not self.seen("Page.loadEventFired"):
            self.events.append(self._receive())
        self.send("Page.removeScriptToEvaluateOnNewDocument", **script)
        self.settle()
        return self

    def js(self, expression):
        options = {"awaitPromise": True, "returnByValue": True}
        answer = self.send("Runtime.evaluate", expression=expression, **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def settle(self):
        """Wait until every figure is drawn, and fail if a script has."""
        self.js(SETTLE)
        assert not self.seen("Runtime.exceptionThrown")

    def press(self, selector, key, code):
        self.js(f"document.querySelector({json.dumps(selector)}).focus()")
        for kind in ("keyDown", "keyUp"):
            self.send("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)
        self.settle()

    def text(self, selector):
        nodes = f"document.querySelectorAll({json.dumps(selector)})"
        return self.js(f"Array.from({nodes}, (node) => node.textContent)")

    def picture(self, selector):
        """A PNG of one element, as it is on the screen."""
        box = self.js(f"""(() => {{
          const node = document.querySelector({json.dumps(selector)});
          node.scrollIntoView({{ block: "center" }});
          const {{ x, y, width, height }} = node.getBoundingClientRect();
          return {{ x: x + scrollX, y: y + scrollY, width, height, scale: 1 }};
        }})()""")
        return base64.b64decode(self.send("Page.captureScreenshot", clip=box)["data"])

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def send(self, method, **params):
        message = {"id": next(self._ids), "method": method, "params": params}
        if self._session:
            message["sessionId"] = self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._receive()).get("id") != message["id"]:
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], "Chromium is silent"
            chunk = self._process.stdout.read(1 << 20)
            assert chunk, "Chromium has ended"
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
