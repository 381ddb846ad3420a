"""One small interface to a page in Chromium or in Firefox. All input is by real mouse and keys.

Playwright drives only its own build of Firefox, so Debian's is driven by Mozilla's Marionette.
"""

import base64
import json
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tests.support.reports import open_chromium

PATIENCE = 30
# Run in the page after it has loaded. Downloads are read where they are handed over.
WATCH = """() => {
  [window.saved, window.errors] = [[], []];
  addEventListener("error", ({ message }) => errors.push(message));
  addEventListener("unhandledrejection", ({ reason }) => errors.push(`${reason} ${reason.stack}`));
  const blobs = new Map(), address = URL.createObjectURL;
  URL.createObjectURL = (blob) => { const url = address(blob); blobs.set(url, blob); return url; };
  HTMLAnchorElement.prototype.click = function () {
    const reader = new FileReader();
    reader.onload = () => saved.push(reader.result.split(",").pop());
    reader.readAsDataURL(blobs.get(this.href));
  };
  window.confirm = () => true;
}"""
CENTER = """(selector, nth) => {
  const node = [...document.querySelectorAll(selector)].at(nth);
  if (!node?.checkVisibility()) return null;
  node.scrollIntoView({ block: "nearest" });
  const { left, top, width, height } = node.getBoundingClientRect();
  return [left + width / 2, top + height / 2];
}"""
NEAR_COLOR = """(selector, nth, colour, slack) => {
  const canvas = document.querySelectorAll(selector)[nth];
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const { left, top } = canvas.getBoundingClientRect(), found = [];
  for (let at = 0; at < data.length; at += 4) {
    if (colour.every((value, part) => Math.abs(data[at + part] - value) < slack)) {
      found.push([left + ((at / 4) % width), top + Math.floor(at / 4 / width)]);
    }
  }
  return found;
}"""


class Page:
    """A subclass gives `evaluate`, `navigate`, `act`, `problems` and `screenshot`."""

    def open(self, address):
        self.navigate("about:blank")
        self.navigate(address.as_uri() if isinstance(address, Path) else address)
        return self.ready()

    def reload(self):
        return self.open(self.address)

    def ready(self):
        self.until("() => document.body?.classList.contains('ready')")
        self.evaluate(WATCH)
        self.settle()
        return self

    @property
    def address(self):
        return self.evaluate("() => location.href")

    def until(self, condition, *arguments):
        """The first true value of a function, which is in Python or in the page."""
        deadline = time.monotonic() + PATIENCE
        check = condition if callable(condition) else lambda: self.evaluate(condition, *arguments)
        while not (value := check()):
            assert time.monotonic() < deadline, (condition, arguments, self.problems())
            time.sleep(0.02)
        return value

    def settle(self):
        self.evaluate("() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        self.until("() => !document.querySelector('canvas[aria-busy=true]')")

    def each(self, selector, field):
        script = "(selector, field) => [...document.querySelectorAll(selector)].map(n => n[field])"
        return self.evaluate(script, selector, field)

    def texts(self, selector):
        return self.each(selector, "textContent")

    def text(self, selector):
        return " ".join(self.texts(selector))

    def shows(self, selector, text):
        """Waits for the text."""
        deadline = time.monotonic() + PATIENCE
        while text not in (found := self.text(selector)):
            assert time.monotonic() < deadline, (selector, found, self.problems())
            time.sleep(0.02)

    def rows(self, table):
        script = """(table) => [...document.querySelectorAll(`${table} tr`)].map(
          (row) => [...row.cells].map((cell) => cell.textContent))"""
        return self.evaluate(script, table)

    def is_visible(self, selector):
        return self.evaluate("(css) => !!document.querySelector(css)?.checkVisibility()", selector)

    def click(self, selector, nth=0, shift=False):
        self.click_at(self.until(CENTER, selector, nth), shift)

    def click_at(self, point, shift=False):
        steps = [("move", point), ("down",), ("up",)]
        self.act([("hold", "Shift"), *steps, ("release", "Shift")] if shift else steps)

    def stroke(self, points):
        """The steps of a drag, for `act`."""
        return [("move", points[0]), ("down",), *(("move", p) for p in points[1:]), ("up",)]

    def press(self, *keys):
        self.act([(step, key) for key in keys for step in ("hold", "release")])

    def type(self, selector, text, nth=0):
        """Over what the box holds. The focus stays in it."""
        self.click(selector, nth)
        self.evaluate("() => document.activeElement.select()")
        self.press(*(text or ["Backspace"]))

    def choose(self, selector, value):
        """In a menu or on a slider, whose insides a test's mouse cannot reach."""
        script = """(selector, value) => {
          const node = document.querySelector(selector);
          const option = [...(node.options ?? [])].findLast(({ text }) => text === value);
          node.value = option?.value ?? value;
          for (const type of ["input", "change"]) node.dispatchEvent(new Event(type));
        }"""
        self.evaluate(script, selector, value)

    def color_by(self, name):
        self.choose("#color", name)
        self.until(
            lambda: self.evaluate("() => document.querySelector('#legend').ariaLabel") == name
        )

    def image(self, canvas="#map"):
        self.settle()
        return self.evaluate("(css) => document.querySelector(css).toDataURL()", canvas)

    def pixels(self, color, canvas="#map", nth=0, slack=20):
        """Where in the window the canvas has about this colour."""
        self.settle()
        found = self.evaluate(NEAR_COLOR, canvas, nth, list(bytes.fromhex(color[1:])), slack)
        return np.reshape(found, (-1, 2))

    def download(self, button, path):
        self.click(button)
        path.write_bytes(base64.b64decode(self.until("() => saved.pop()")))
        return path


class ChromiumPage(Page):
    def __init__(self, browser, width=1280, height=800):
        self.page = browser.new_page(viewport={"width": width, "height": height})
        self.errors, self.requests = [], []
        self.page.on("pageerror", lambda error: self.errors.append(error.stack))
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("dialog", lambda dialog: dialog.accept())

    def evaluate(self, function, *arguments):
        return self.page.evaluate(f"(all) => ({function})(...all)", list(arguments))

    def navigate(self, address):
        self.page.goto(address)

    def act(self, steps):
        mouse, keyboard = self.page.mouse, self.page.keyboard
        actions = {
            "move": lambda point: mouse.move(*map(round, point)),
            "down": mouse.down,
            "up": mouse.up,
            "wheel": lambda point, amount: (mouse.move(*map(round, point)), mouse.wheel(0, amount)),
            # Playwright has the keys of a US keyboard only.
            "hold": lambda key: keyboard.down(key) if key.isascii() else keyboard.insert_text(key),
            "release": lambda key: key.isascii() and keyboard.up(key),
        }
        for action, *arguments in steps:
            actions[action](*arguments)

    def problems(self):
        return self.errors

    def screenshot(self, path, whole=False):
        self.page.screenshot(path=path, full_page=whole)

    def close(self):
        self.page.close()


class FirefoxPage(Page):
    KEYS = {  # noqa: RUF012
        "Backspace": "\ue003",
        "Tab": "\ue004",
        "Enter": "\ue006",
        "Shift": "\ue008",
        "Control": "\ue009",
        "Escape": "\ue00c",
        "ArrowLeft": "\ue012",
        "ArrowUp": "\ue013",
        "ArrowRight": "\ue014",
        "ArrowDown": "\ue015",
    }

    def __init__(self, browser, width=1280, height=800):
        self.browser = browser
        self.navigate("about:blank")
        bars = self.evaluate("() => outerHeight - innerHeight")
        browser.set_window_rect(width=width, height=height + bars)

    def evaluate(self, function, *arguments):
        script = (
            f"return (async () => JSON.stringify(await ({function})(...{json.dumps(arguments)})))()"
        )
        return json.loads(self.browser.execute_script(script, sandbox=None) or "null")

    def navigate(self, address):
        self.browser.navigate(address)

    def act(self, steps):
        def place(point):
            return {"x": round(point[0]), "y": round(point[1])}

        actions = {
            "move": lambda point: ("pointer", {"type": "pointerMove", **place(point)}),
            "down": lambda: ("pointer", {"type": "pointerDown", "button": 0}),
            "up": lambda: ("pointer", {"type": "pointerUp", "button": 0}),
            "wheel": lambda point, amount: (
                "wheel",
                {"type": "scroll", "deltaX": 0, "deltaY": amount, **place(point)},
            ),
            "hold": lambda key: ("key", {"type": "keyDown", "value": self.KEYS.get(key, key)}),
            "release": lambda key: ("key", {"type": "keyUp", "value": self.KEYS.get(key, key)}),
        }
        ticks, pause = [actions[name](*rest) for name, *rest in steps], {"type": "pause"}
        self.browser.actions.perform(
            [
                {"type": kind, "id": kind, "actions": [a if k == kind else pause for k, a in ticks]}
                for kind in {kind for kind, _ in ticks}
            ]
        )

    def problems(self):
        return self.evaluate("() => window.errors ?? []")

    def screenshot(self, path, whole=False):
        Path(path).write_bytes(self.browser.screenshot(format="binary", full=whole))

    def close(self):
        self.browser.actions.release()
        self.evaluate("() => location.protocol === 'about:' || localStorage.clear()")
        self.navigate("about:blank")


@contextmanager
def open_firefox():
    """A headless browser with a new profile, or None if there is none."""
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    if program is None:
        yield None
        return
    from marionette_driver.marionette import Marionette

    with tempfile.TemporaryDirectory() as profile:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        # Marionette itself turns off the browser's requests of its own.
        Path(profile, "user.js").write_text(f'user_pref("marionette.port", {port});')
        flags = ["--headless", "--marionette", "--no-remote"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([program, *flags, "--profile", profile], **quiet) as process:
            try:
                browser = Marionette("127.0.0.1", port)
                browser.start_session()
                yield browser
                browser.delete_session()
            finally:
                process.terminate()


BROWSERS = {"chromium": (open_chromium, ChromiumPage), "firefox": (open_firefox, FirefoxPage)}
