"""Headless Chromium, driven over its DevTools pipe."""
import json
import os
import select
import subprocess

from . import wait_for

OPTIONS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-pipe"]


class Browser:
    """One tab. It answers a prompt for a password with `password`."""

    def __init__(self, profile):
        self.process = subprocess.Popen(
            ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *OPTIONS,
             f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self.unread, self.sent, self.session = b"", 0, {}
        self.password, self.requested, self.loads = "", [], 0
        tab = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **tab)
        self.call("Page.enable")
        self.call("Fetch.enable", handleAuthRequests=True)

        # So that the blank page's event is not taken for that of the next.
        self.call("Runtime.evaluate", awaitPromise=True, expression="""
            new Promise(done => document.readyState == 'complete' ? done() : onload = done)""")
        self.run("0")

    def close(self):
        self.session = {}
        self.send("Browser.close")
        self.process.communicate(timeout=60)

    def send(self, method, **params):
        self.sent += 1
        message = dict(id=self.sent, method=method, params=params, **self.session)
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        return self.sent

    def receive(self):
        while b"\0" not in self.unread:
            assert select.select([self.process.stdout], [], [], 120)[0], "Chromium is silent"
            more = self.process.stdout.read(1 << 20)
            assert more, "Chromium has ended"
            self.unread += more
        text, self.unread = self.unread.split(b"\0", 1)
        message = json.loads(text)
        method, params = message.get("method"), message.get("params")
        if method == "Fetch.requestPaused":
            self.requested.append(params["request"]["url"])
            self.send("Fetch.continueRequest", requestId=params["requestId"])
        elif method == "Fetch.authRequired":
            answer = dict(response="ProvideCredentials", username="anyone", password=self.password)
            self.send("Fetch.continueWithAuth", requestId=params["requestId"],
                      authChallengeResponse=answer)
        self.loads += method == "Page.loadEventFired"
        return message

    def call(self, method, **params):
        id = self.send(method, **params)
        while (message := self.receive()).get("id") != id:
            pass
        return message["result"]

    def run(self, script):
        result = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def go(self, script):
        """Runs a script that leads to another page, and waits for that."""
        loads = self.loads
        self.send("Runtime.evaluate", expression=script)
        while self.loads == loads:
            self.receive()

    def open(self, url):
        self.go(f"location.href = {json.dumps(url)}")

    def click(self, text):
        self.go(f"[...document.links].find(link => link.innerText == {json.dumps(text)}).click()")

    def text(self, selector):
        return self.run(f"document.querySelector({json.dumps(selector)}).innerText")

    def set_width(self, width):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=800,
                  deviceScaleFactor=1, mobile=False)
        wait_for(lambda: self.run("innerWidth") == width, "the new width")
