"""The console over plain HTTP: a client that keeps cookies, and submits the forms that pages really have."""

from dataclasses import dataclass, field
from html.parser import HTMLParser
from http.cookies import SimpleCookie

from yarl import URL


@dataclass
class HtmlForm:
    action: str
    fields: dict = field(default_factory=dict)
    """By name, the values that a browser would send."""

    def value(self, name):
        return next(iter(self.fields.get(name, ())), None)


class Html(HTMLParser):
    """`text` is what a reader sees, `elements` each (tag, attributes), and `rows` each table row's text."""

    def __init__(self, response, source):
        super().__init__()
        self.status, self.headers, self.source = response.status, response.headers, source
        self.path = response.url.path_qs
        self.elements, self.forms, self.rows, self.notes = [], [], [], {}
        self._words, self._open, self._control = [], {}, None
        self.feed(source)
        self.text = self._since(0)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.elements.append((tag, attributes))
        self._open[tag] = (len(self._words), attributes)
        if tag == "form":
            self.forms.append(HtmlForm(attributes.get("action", "")))
        elif tag in ("input", "select", "textarea", "button") and "name" in attributes:
            self._control = self.forms[-1].fields.setdefault(attributes["name"], [])
            if tag == "input" and (attributes.get("type") != "checkbox" or "checked" in attributes):
                self._control.append(attributes["value"])
        elif tag == "option" and ("selected" in attributes or not self._control):
            self._control[:] = [attributes["value"]]

    def handle_endtag(self, tag):
        start, attributes = self._open.get(tag, (0, {}))
        if tag == "tr" and self._open.get("td", (-1,))[0] >= start:
            self.rows.append(self._since(start))
        elif tag == "textarea":
            self._control.append("".join(self._words[start:]))
        elif "id" in attributes:
            self.notes[attributes["id"]] = self._since(start)

    def handle_data(self, data):
        self._words.append(data)

    def _since(self, start):
        return " ".join("".join(self._words[start:]).split())

    def form(self, action, **having):
        wanted = {"do": action, **having}
        return next(form for form in self.forms if all(form.value(k) == v for k, v in wanted.items()))

    def find(self, tag, **having):
        return [a for t, a in self.elements if t == tag and all(a.get(k) == v for k, v in having.items())]

    @property
    def errors(self):
        """By field, the text that each invalid control points at."""
        return {a["name"]: self.notes[a["aria-describedby"]] for _, a in self.elements if "aria-invalid" in a}

    @property
    def leaves_for(self):
        [refresh] = self.find("meta", **{"http-equiv": "refresh"})
        return refresh["content"].removeprefix("0; url=")


class Surfer:
    """Set `hold` to another replica to go on there."""

    def __init__(self, hold):
        self.hold = hold
        self.cookies = SimpleCookie()

    async def request(self, verb, path, *, headers=(), follow=True, **options):
        jar = {
            "Cookie": "; ".join(f"{name}={each.value}" for name, each in self.cookies.items() if each.value)
        }
        url = URL(self.hold.url).join(URL(path).relative() if URL(path).absolute else URL(path))
        async with self.hold.http.request(
            verb, url, headers=jar | dict(headers), allow_redirects=False, **options
        ) as response:
            self.cookies.update(response.cookies)
            page = Html(response, await response.text())
        return await self.request("GET", page.headers["Location"]) if follow and page.status == 303 else page

    async def get(self, path, /, **query):
        return await self.request("GET", str(URL(path).update_query(query)))

    async def submit(self, form, /, **changes):
        assert changes.keys() <= form.fields.keys(), "the form has no such field"
        fields = form.fields | {name: v if isinstance(v, list) else [v] for name, v in changes.items()}
        return await self.request("POST", form.action, data=[(k, v) for k in fields for v in fields[k]])

    async def do(self, page, action, /, **changes):
        """Submits a form of a page, or of the page at a path."""
        page = await self.get(page) if isinstance(page, str) else page
        return await self.submit(page.form(action), **changes)

    async def confirm(self, asking):
        [form] = [form for form in asking.forms if form.value("confirmed")]
        return await self.submit(form)

    async def token(self):
        return (await self.get("/account/data")).forms[0].value("csrf")


async def sign_in(caller):
    surfer = Surfer(caller.target)
    await surfer.do((await caller.call("createLoginLink"))["url"], "redeem")
    return surfer
