"""Drive headless Chromium through its debugging pipe. It opens no port, and resolves no name."""

import base64
import json
import os
import select
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from .commands import PATIENCE_SECONDS, started, wait_for

_OPTIONS = (
    *("--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    *(
        "--disable-dev-shm-usage",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--window-size=1300,1200",
    ),
)


class Browser:
    """One tab. `events` has what happened since a page was opened."""

    def __init__(self, process):
        self._process, self._unread, self._count, self._session = process, b"", 0, {}
        self.events = []
        target = self.ask("Target.createTarget", url="about:blank")
        self._session = self.ask("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Network", "Log"):
            self.ask(f"{domain}.enable")

    def _next_message(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], PATIENCE_SECONDS)[0]
            chunk = os.read(self._process.stdout.fileno(), 2**20)
            assert chunk, "Chromium ended"
            self._unread += chunk
        text, _, self._unread = self._unread.partition(b"\0")
        return json.loads(text)

    def ask(self, method, **params):
        self._count += 1
        request = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request) + "\0")
        self._process.stdin.flush()
        while (message := self._next_message()).get("id") != self._count:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def value(self, expression):
        reply = self.ask("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def open(self, path):
        self.events.clear()
        self.ask("Page.navigate", url=path.as_uri())
        drawn = "document.querySelector('#viewer *')"
        wait_for(lambda: self.value(f"location.href === '{path.as_uri()}' && !!{drawn}"))

    def press(self, key, code):
        for kind in ("keyDown", "keyUp"):
            self.ask("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def screenshot(self):
        return base64.b64decode(self.ask("Page.captureScreenshot")["data"])


@contextmanager
def chromium(folder):
    """Give a browser that keeps its files in `folder`, or skip the test."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    # Chromium takes commands on descriptor 3, and answers on 4.
    shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", program]
    environment = os.environ | {"XDG_CONFIG_HOME": str(folder), "XDG_CACHE_HOME": str(folder)}
    with started(
        *_OPTIONS,
        f"--user-data-dir={folder}",
        command=shell,
        stdin=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    ) as process:
        yield Browser(process)
        process.stdin.close()
        process.wait(PATIENCE_SECONDS)
