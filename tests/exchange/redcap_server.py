"""A stand-in for REDCap's API on loopback, which behaves as its clients' authors describe it."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

TOKEN = "0123456789ABCDEF0123456789ABCDEF"
DICTIONARY_KEYS = (
    *("field_name", "form_name", "section_header", "field_type", "field_label"),
    *("select_choices_or_calculations", "field_note", "text_validation_type_or_show_slider_number"),
    *("text_validation_min", "text_validation_max", "identifier", "branching_logic"),
    *("required_field", "custom_alignment", "question_number", "matrix_group_name"),
    *("matrix_ranking", "field_annotation"),
)
ITS_OWN = (
    *("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance"),
    "redcap_data_access_group",
)


class Project:
    """`forms` has each form's fields, with a list of codes for a checkbox. A row is what has been
    entered for one record, event and instance: a form is opened once it has a status there."""

    def __init__(self, forms, rows, events=None, repeating=()):
        self.forms, self.rows, self.events, self.repeating = forms, rows, events, repeating
        self.id_field = next(iter(next(iter(forms.values()))))
        self.withheld, self.group = set(), None

    def dictionary(self):
        return [
            dict.fromkeys(DICTIONARY_KEYS, "")
            | {"field_name": name, "form_name": form, "field_type": "checkbox" if codes else "text"}
            | {"select_choices_or_calculations": " | ".join(f"{x}, Label" for x in codes or ())}
            for form, fields in self.forms.items()
            for name, codes in fields.items()
        ]

    def records(self, form):
        asked, events = (
            [x for k, x in form.items() if k.startswith(y)] for y in ("fields[", "events[")
        )
        fields = [x for name, own in self.forms.items() for x in (*own, f"{name}_complete")]
        for kind, some, known in (("fields", asked, fields), ("events", events, self.events or ())):
            if wrong := [x for x in some if x not in known]:
                raise ValueError(
                    f'The following values in the parameter "{kind}" are not valid: {wrong[0]!r}'
                )
        rows = [x for x in self.rows if not events or x["redcap_event_name"] in events]
        rows = [x for x in rows if self.group in (None, x.get("redcap_data_access_group"))]
        return [self._row(row, set(asked or fields) - self.withheld, form) for row in rows]

    def _row(self, row, fields, form):
        grouped = any(ITS_OWN[3] in one for one in self.rows)
        has = (self.events, *[self.repeating] * 2, grouped and form.get("exportDataAccessGroups"))
        own = {name: row.get(name, "") for name, there in zip(ITS_OWN, has, strict=True) if there}
        found = {self.id_field: row[self.id_field], **own} if self.id_field in fields else {}
        for name, its_fields in self.forms.items():
            in_event = not self.events or name in self.events[row["redcap_event_name"]]
            here = in_event and row.get(ITS_OWN[1], "") == (name if name in self.repeating else "")
            for field, codes in (pair for pair in its_fields.items() if pair[0] in fields):
                for code in codes or ():
                    tick = str(int(code in row.get(field, ()))) if here else ""
                    found[f"{field}___{code.lower().replace('-', '_')}"] = tick
                if not codes:
                    found[field] = row.get(field, "")
            if (status := f"{name}_complete") in fields:
                grey = "0" if here and form.get("exportBlankForGrayFormStatus") != "true" else ""
                found[status] = row.get(status, grey)
        return found


class StandIn:
    """Each of `faults` replaces one reply: a status, bytes, or a function of the handler."""

    def __init__(self, project, tls=None):
        self.project, self.requests, self.faults, self.sent = project, [], [], []
        stand_in = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"])).decode()
                stand_in.requests.append(form := dict(parse_qsl(body)))
                stand_in.answer(self, form)

            def send(self, status, data, **headers):
                self.send_response(status)
                for name, value in {"Content-Length": len(data), **headers}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(data)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self._server.server_port}/api/"

    def answer(self, handler, form):
        if fault := self.faults and self.faults.pop(0):
            if callable(fault):
                return fault(handler)
            return handler.send(*((fault, b"") if isinstance(fault, int) else (200, fault)))
        if form.get("token") != TOKEN:
            words = f"You do not have permissions to use the API: {form.get('token')}"
            return handler.send(403, f"<hash><error><![CDATA[{words}]]></error></hash>".encode())
        try:
            is_dictionary = form["content"] == "metadata"
            rows = self.project.dictionary() if is_dictionary else self.project.records(form)
        except ValueError as error:
            return handler.send(400, json.dumps({"error": str(error)}).encode())
        self.sent.append(json.dumps(rows).encode())
        return handler.send(200, self.sent[-1])

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def trickle(handler):
    handler.send(200, b"[", **{"Content-Length": 10**6})
    for _ in range(3000):
        handler.wfile.write(b" ")
        time.sleep(0.02)
